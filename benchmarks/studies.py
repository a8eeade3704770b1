"""The two bootstrap studies and the SGEMM difference of Friedman (2024), through the service."""

import argparse
import tempfile
from itertools import pairwise

import numpy as np

from benchmarks import datasets, peers, service_requests
from tests.support.harness import Service

SGEMM_FEATURES = ["MWG", "NWG", "MDIMC", "NDIMC"]
SGEMM_VARIANTS = [
    {"name": "unconstrained", "options": {}},
    {"name": f"{', '.join(SGEMM_FEATURES)} forbidden", "options": {"forbid": [SGEMM_FEATURES]}},
    {"name": "order 3", "options": {"max_order": 3}},
]


def run_job(service, route, **body):
    """Submit ``body`` to ``route``, wait without a timeout, and return the job's id and result."""
    job = service.client.post(route, json=body).raise_for_status().json()
    while not job["finished_at"]:
        job = service.client.get(job["links"]["self"], headers={"Prefer": "wait=60"}).json()
    return job["id"], service.client.get(job["links"]["result"]).raise_for_status().json()


def upload_sample(service, name, directory, max_rows):
    table = datasets.load_table(name, directory)
    return service_requests.upload_table(
        service, table.take_rows(np.random.default_rng(0).permutation(len(table.y))[:max_rows])
    )


def fit_surrogate_id(service, dataset, **options):
    """Fit a surrogate to ``dataset``, and return its id."""
    return service_requests.fit_surrogate(service, dataset, **options).rpartition("/")[2]


def benchmark_bootstrap(service, title, surrogate, **request):
    """Return a table of bootstrap errors. Variants share resamples, so adjacent ones are compared in pairs."""
    _, result = run_job(service, f"/v1/surrogates/{surrogate}/bootstraps", **request)
    errors = np.array([variant["relative_rmse"] for variant in result["variants"]])
    win_counts = ["", *(f"{(current < previous).sum()} of {len(current)}" for previous, current in pairwise(errors))]
    table_rows = [
        [
            variant["name"],
            f"{np.median(variant_errors):.3f}",
            f"{variant_errors.min():.3f} to {variant_errors.max():.3f}",
            wins,
        ]
        for variant, variant_errors, wins in zip(result["variants"], errors, win_counts, strict=True)
    ]
    return peers.format_table([title, "Median relative RMSE", "Range", "Lower than the row above"], table_rows)


def benchmark_difference(service, full, constrained):
    """Return a table of the four-way interaction of ``full`` minus that of ``constrained``."""
    id, result = run_job(service, "/v1/comparisons", base=constrained, candidate=full)
    request = {"features": SGEMM_FEATURES[:2], "given": {name: [8, 16, 32] for name in SGEMM_FEATURES[2:]}}
    response = service.client.post(f"/v1/comparisons/{id}/interaction", json=request)
    grid, table_rows = response.raise_for_status().json(), []
    for panel in grid["slices"]:
        values = np.array(panel["values"])
        peak = np.unravel_index(np.abs(values).argmax(), values.shape)
        peak_coordinates = [axis["values"][index] for axis, index in zip(grid["axes"], peak, strict=True)]
        statistics = (f"{np.sqrt(np.mean(values**2)):.3f}", f"{values[0, 0]:+.3f}", f"{values[peak]:+.3f}")
        empty_cells = f"{(np.array(panel['support']) == 0).sum()} of {values.size}"
        table_rows.append([*panel["given"].values(), *statistics, peak_coordinates, empty_cells])
    header = [*SGEMM_FEATURES[2:], "RMS of the panel", "At the smallest MWG and NWG", "Largest cell"]
    header += ["Its MWG, NWG", "Cells without rows"]
    effect = next(effect for effect in result["effects"] if effect["features"] == SGEMM_FEATURES)
    return (
        "I(MWG, NWG | MDIMC, NDIMC) of the full fit minus the one that forbids the four together, "
        f"whose four-way strengths are {effect['candidate']:.3f} and {effect['base']:.3f}:\n\n"
        + peers.format_table(header, table_rows)
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True, help="The folder of the public tables.")
    parser.add_argument("--quick", action="store_true", help="2 replicates on 3,000 rows.")
    arguments = parser.parse_args()
    max_rows, bike_replicates, sgemm_replicates = (3000, 2, 2) if arguments.quick else (None, 50, 10)
    with tempfile.TemporaryDirectory() as directory, Service(directory, workers=1) as service:
        bike = fit_surrogate_id(service, upload_sample(service, "bike", arguments.data, max_rows))
        print(benchmark_bootstrap(service, "Bike", bike, replicates=bike_replicates), end="\n\n")
        sgemm = upload_sample(service, "sgemm", arguments.data, max_rows)
        full, constrained = (
            fit_surrogate_id(service, sgemm),
            fit_surrogate_id(service, sgemm, forbid=[SGEMM_FEATURES]),
        )
        study = {"replicates": sgemm_replicates, "variants": SGEMM_VARIANTS}
        print(benchmark_bootstrap(service, "SGEMM", full, **study), end="\n\n")
        print(benchmark_difference(service, full, constrained))


if __name__ == "__main__":
    main()
