FROM python:3.14-slim

ENV PYTHONUNBUFFERED=1 \
    FUNCTREE_DATA_DIR=/data \
    FUNCTREE_HOST=0.0.0.0

# The dependencies have a layer of their own, which a change to the source leaves in the cache.
COPY pyproject.toml constraints.txt /source/
RUN python -c "import tomllib; project = tomllib.load(open('/source/pyproject.toml', 'rb'))['project']; print(*project['dependencies'], *project['optional-dependencies']['onnx'], sep='\n')" \
        > /source/requirements.txt \
    && pip install --no-cache-dir --only-binary :all: --constraint /source/constraints.txt --requirement /source/requirements.txt

# The kernels are compiled into the installation, where any user can read them. On another kind of
# processor, the first start compiles them again. Any user may write to /data.
COPY . /source
RUN pip install --no-cache-dir --no-deps /source \
    && functree warm-up \
    && install -d -m 1777 /data

USER 10001:10001
WORKDIR /data

VOLUME /data
EXPOSE 8000
CMD ["functree", "serve"]
