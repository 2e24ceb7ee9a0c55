"""``graphlqr-export``."""

from omegaconf import DictConfig

from graphlqr.cli.common import plain_values, short_errors, shown, where_started
from graphlqr.cli.launch import launch
from graphlqr.errors import GraphlqrError


def job(config: DictConfig) -> None:
    with short_errors(), where_started():
        from graphlqr.config import ExportConfig
        from graphlqr.deploy.export import export
        from graphlqr.reporting.verdict import verdict
        from graphlqr.runs.run import load_run

        options = ExportConfig.parse(plain_values(config))
        if options.run is None:
            raise GraphlqrError("say which run to export: graphlqr-export run=DIR format=onnx")
        run = load_run(options.run)
        where = (options.format, options.out, options.realization, options.nodes)
        path, note = export(run, *where, failsafe=options.failsafe)
        print(f"Wrote {shown(path)}: {note}.")
        own = run.results[run.results["realization"] == options.realization]
        if len(nominal := own[own["condition"].isin(["nominal", "other"])]):
            print(*verdict(nominal), sep="\n")


def main() -> None:
    launch(job, "export")
