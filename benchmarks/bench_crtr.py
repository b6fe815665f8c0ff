"""CRTr: the gain from transcoding.

MovieLens, 100 users, 4,000 titles in 5 versions, 20 cores. The cache is a share of all the files'
size. The gain is in profit over `no-transcoding`. The paper reports up to 29%, at least 5% up to a
cache of 0.6%, and less as the cache grows. The published steps are `--no-search` for both methods.
The gap is on the gain over an empty cache. An alternation is one placement and one assignment.
"""

from benchmarks.harness import table
from benchmarks.planning import growth_rows, movielens
from cachepact.folders.plan import read_problem
from cachepact.planning.core.solver import Effort
from cachepact.planning.methods import run_all
from cachepact.scenarios.crtr import crtr_scenario


def run():
    ratings = movielens()[0]
    problem, rows = read_problem(crtr_scenario(ratings), "crtr"), []
    list(run_all(problem))  # Loads the kernels.
    for share in (0.001, 0.002, 0.004, 0.006, 0.01, 0.02):
        varied = problem.varied(capacity=share * problem.catalogue_size)
        plan, without = run_all(varied)
        published, its_baseline = run_all(varied, effort=Effort(search=False))
        metrics = plan.metrics
        rows.append(
            [
                f"{share:.1%}",
                f"{plan.objective / without.objective - 1:.1%}",
                f"{published.objective / its_baseline.objective - 1:.1%}",
                f"{plan.gap:.2%}",
                f"{metrics['exact_hit_rate']:.2f} + {metrics['transcoded_hit_rate']:.2f}",
                f"{metrics['core_load']:.2f}",
                f"{plan.seconds:.1f}",
                metrics["alternations"],
                f"{plan.seconds / metrics['alternations'] / without.seconds:.1f}x",
            ]
        )
    header = ["Cache", "Gain", "By the published steps", "Proven within", "Exact + transcoded hits"]
    header += ["Cores used", "Seconds", "Alternations", "Each, against `no-transcoding`"]
    growth = growth_rows(
        "crtr", lambda users: crtr_scenario(ratings, users=users, cores=users / 5), [60, 600]
    )
    paper_scale = growth_rows("crtr", lambda users: crtr_scenario(ratings, users=users), [100])
    return (
        table(header, rows)
        + "\n\nThe whole command, with a cache of 0.4% and a core for every five users:\n\n"
        + table(growth[0], paper_scale[1] + growth[1])
    )
