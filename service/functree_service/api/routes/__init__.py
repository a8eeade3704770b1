"""The routes. Each parses its request and delegates unbounded work to an operation."""

from functree_service.api.routes import datasets, health, jobs, queries, surrogates

ROUTERS = [datasets.router, surrogates.router, jobs.results_router, queries.router, jobs.router, health.router]
