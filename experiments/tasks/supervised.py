"""A supervised run: the library's `evaluate` with steps that are stored, and the files that it leaves."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from sklearn.base import is_classifier

import tensorreg
from experiments.cluster import is_writer
from experiments.data import Dataset
from experiments.tasks.along import run_along
from experiments.tasks.evidence import gather_evidence, stable_facts
from experiments.tasks.files import write_supervised
from experiments.tasks.models import read_response, study_arguments
from experiments.tasks.permutations import finished_parts, permute_part, permute_rest
from experiments.tasks.session import MODEL_FILE, Session
from tensorreg.estimator.base import final_step
from tensorreg.evaluation.permuting import check_permutable, permute
from tensorreg.evaluation.result import Evaluation
from tensorreg.evaluation.scores import score_lines
from tensorreg.evaluation.steps import Permute, Steps
from tensorreg.evaluation.work import USUAL_FOLDS, Work
from tensorreg.inference import PermutationResult
from tensorreg.inference.outer.studies import read_study
from tensorreg.report.methods import methods_paragraph
from tensorreg.report.reading import Reading


class StoredSteps(Steps):
    """Each step is a unit of the session's folder, and the model of all the samples is its stored model."""

    def __init__(self, session: Session, metadata: dict[str, Any] | None = None) -> None:
        self.session, self.metadata, self.merged = session, metadata, finished_parts(session)
        self.warnings, self.categories = session.warnings, session.categories

    def step(
        self, key: str, title: str, compute: Callable[[], dict[str, Any]], where: str = ""
    ) -> dict[str, Any]:
        return self.session.step(key, title, compute, where)

    def model(self, fit: Callable[[], Any]) -> Any:
        path = self.session.folder / MODEL_FILE

        def fit_and_store() -> dict[str, Any]:
            model = fit()
            if is_writer():
                tensorreg.save(model, path, metadata=self.metadata)
            return {}

        self.step("model", "model on all samples", fit_and_store)
        return tensorreg.load(path, device=self.session.device)

    def permutations(self, permute: Permute, count: int) -> PermutationResult:
        return permute_rest(self.session, permute, count, self.merged)


def fit_supervised(session: Session, estimator: Any, data: Dataset, X: Any, kind: str | None) -> None:
    task = session.cfg.task
    with session.noting_warnings():
        y, coding = read_response(final_step(estimator), data)
    given = study_arguments(data, X, y)
    steps = StoredSteps(session, {"coding": data.coding, "target_coding": coding})
    check_permutable(task.permutations, data.order)
    if task.part is not None:
        with session.noting_warnings():
            work = Work.of(estimator, read_study(estimator, **given), session.seed, steps)
            plan = work.plan(task.folds or USUAL_FOLDS, task.repeats if task.folds else 1)
        done = permute_part(
            session, partial(permute, work.estimator, work.study, plan, task.exchange, session.seed)
        )
        if is_writer():
            advice = "For the report, run once more with task.merge=SWEEP in place of task.part."
            session.finish(session.record(data, estimator, permutation_part=done), advice)
        return
    found = evaluate(session, estimator, data, steps, given, cv=task.folds, repeats=task.repeats)
    reading, pattern = gather_evidence(session, found, data)
    reading = replace(reading, along=run_along(session, found.study, given))
    if is_writer():
        with session.noting_warnings():
            write_supervised(found, reading, pattern, data, session.folder)
    facts = {"bootstrap_resamples": reading.resamples, "stability": stable_facts(reading, data)}
    finish(session, found, reading, data, **facts, **({"target_kind": kind} if kind else {}))


def evaluate(
    session: Session, model: Any, data: Dataset, steps: Steps, given: dict[str, Any], **folds: Any
) -> Evaluation:
    task = session.cfg.task
    options = {name: task[name] for name in ("exchange", "positive", "baseline")}
    if task.positive is None and is_classifier(model):
        options["positive"] = data.positive
    if data.caveat and folds["cv"] != 0:
        session.warn(data.caveat)
    found = tensorreg.evaluate(
        model,
        **given,
        **folds,
        **options,
        n_permutations=task.permutations,
        random_state=session.seed,
        steps=steps,
    )
    return replace(found, target_name=data.target_name)


def finish(session: Session, found: Evaluation, reading: Reading, data: Dataset, **facts: Any) -> None:
    """Write the report and the record, and say the answer."""
    results = found.to_dict() | facts | {"methods": methods_paragraph(found, reading)}
    record = session.record(data, found.model, **results)
    if session.cfg.task.report:  # by every process, as the patterns are sums over all the samples
        with session.noting_warnings("In the report: "):
            page = found.page(replace(reading, source=data.name, credit=data.credit, record=record))
    if not is_writer():
        return
    if session.cfg.task.report:
        page.write(session.folder / "report.html", session.folder / "figures", session.cfg.task.figure_format)
    answer = "\n".join([found.answer["verdict"], *found.answer["text"]])
    session.finish(record, f"\n{found.protocol}\n{score_lines(*found.contenders)}\n{answer}\n")
