"""Answers from outside. One commit stores the answer and closes its question, so a question takes only one."""

from entityrt.engine.commit import Draft
from entityrt.engine.services import Services
from entityrt.entities.model.catalog import require_fit
from entityrt.entities.model.commits import appends
from entityrt.entities.model.format_1_questions import add_missing, missing_in
from entityrt.entities.model.records import Answer, ControlState, OpenQuestion, is_question_id
from entityrt.errors import EntityKilled, EntityNotFound, QuestionClosed
from entityrt.log.commits import Append, Commit, Refusal, Unchanged
from entityrt.log.events import Record
from entityrt.state.views import View


async def store_answer(services: Services, url: str, answer: Answer) -> None:
    env, is_by_id = services.env, is_question_id(answer.name)
    cached = await services.views.open(url)
    if not cached.view.exists:
        raise EntityNotFound(f"No entity {url} to answer.")
    if is_by_id:
        if not cached.view.get(OpenQuestion.TYPE, answer.name) and await missing_in(services.store, url, cached.view):
            await add_missing(services.store, [url], env.clock.now())
            await services.views.open(url)
        _check_schema(_open_question(cached.view, url, answer.name, env.clock.now()), answer)
        if check := env.answer_checks.get(answer.name):
            check(answer.value)
    key = answer.name if is_by_id else env.new_id()

    def plan(draft: Draft) -> Commit:
        view, now = draft.view(cached.stream), env.clock.now()
        if is_by_id:
            _open_question(view, url, key, now)
        closing = [OpenQuestion.removal(key)] if is_by_id else _closing_by_name(view, answer.name)
        parts = appends({url: [*closing, answer.record(key)]}, now)
        parts[url].must_exist, parts[url].barred_by = True, ControlState.KILLED
        parts[url].expected = view.offset if closing else None
        return Commit(parts, now)

    if isinstance(refusal := await services.writer.commit(plan), Refusal):
        if refusal.reason == "missing":
            raise EntityNotFound(f"No entity {url} to answer.")
        raise EntityKilled(f"{url} was killed, which is final. Delete it to use its URL again.")


def yield_to_answers(append: Append, view: View, stored_offset: int) -> None:
    """Adjust an entity's own commit that closes questions, because any process may have answered them meanwhile.

    The commit is planned again if an answer is stored first. An answer removes its question's row, so for a question
    that has been answered, the commit removes the answer instead.
    """
    closed = [record.key for record in append.records if record.type == OpenQuestion.TYPE and record.data is None]
    if not closed:
        return
    append.expected = view.offset
    append.unchanged = Unchanged(stored_offset, [(OpenQuestion.TYPE, id) for id in closed])
    if answered := [id for id in closed if view.get(OpenQuestion.TYPE, id) is None]:
        kept = [each for each in append.records if each.type != OpenQuestion.TYPE or each.key not in answered]
        append.records = kept + [Answer.removal(id) for id in answered if view.get(Answer.TYPE, id) is not None]


def _open_question(view: View, url: str, id: str, now: float) -> OpenQuestion:
    question = OpenQuestion.get(view, id)
    has_lapsed = question is not None and question.has_lapsed(now)
    if question is None or has_lapsed or ControlState.get(view) == ControlState("killed"):
        why = "its time has run out" if has_lapsed else "it has been answered, or is no longer being asked"
        raise QuestionClosed(f"Question {id} of {url} is closed: {why}. This answer was not stored.")
    return question


def _closing_by_name(view: View, name: str) -> list[Record]:
    """The event that closes the oldest open `wait_for` of this name, if there is one."""
    return [OpenQuestion.removal(id) for id, question in OpenQuestion.all(view).items() if question.name == name][:1]


def _check_schema(question: OpenQuestion, answer: Answer) -> None:
    """The schema is checked in every process, also one that does not have the asking code.

    A question with a name takes any value, as it does by that name. Its schema only suggests what to offer.
    """
    if question.name is None:
        require_fit(answer.value, question.schema, f"The answer to {question.prompt!r:.200}")
