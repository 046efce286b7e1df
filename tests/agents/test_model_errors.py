import pytest
from pydantic_ai import exceptions as pai

from entityrt import Retry, RunFailed
from entityrt.agents import ScriptedModel, ask
from entityrt.agents.model_errors import RequestRetry
from tests.agents.world import URL


def http(category, status, **options):
    return pai.ModelHTTPError.for_category(category, status_code=status, model_name="m", **options)


def busy(seconds):
    return pai.ModelHTTPError(429, "m", headers={"retry-after": str(seconds)})


@pytest.mark.parametrize(
    ("error", "pause"),
    [
        (http(pai.ModelServerError, 424), 1),
        (pai.ModelHTTPError(424, "m", in_stream=True), 1),
        (pai.ModelAPIError("m", "Failed to decode response as JSON"), 1),
        (pai.UnexpectedModelBehavior("Google Interactions stream ended before `interaction.completed`."), 1),
        (pai.FallbackExceptionGroup("all", [busy(20), pai.ModelHTTPError(401, "m"), busy(7)]), 20),
        (pai.FallbackExceptionGroup("all", [pai.ModelHTTPError(400, "m")]), None),
        (http(pai.ModelQuotaExceededError, 429), None),
        (pai.ModelAuthenticationError("m", "no"), None),
        (pai.ModelHTTPError(424, "m"), None),
    ],
)
def test_a_passing_fault_is_retried_after_the_pause_that_was_asked_for(error, pause):
    retry = RequestRetry(Retry(backoff=1))
    retry.record(error)
    assert retry.pause(1) == pause


@pytest.mark.parametrize(
    ("kind", "caught"), [(pai.UserError, True), (type("UserError", (Exception,), {}), False)], ids=["its", "namesake"]
)
async def test_only_pydantic_ais_own_error_is_raised_again_as_that_class(world, kind, caught):
    @world.registry.define("agent", retry=Retry(attempts=1))
    async def handler(ctx):
        try:
            await ask(ctx, "go")
        except pai.UserError:
            return "caught"

    async with world.running(ScriptedModel(kind("no"))) as runtime:
        if caught:
            assert await runtime.call(URL) == "caught"
        else:
            with pytest.raises(RunFailed, match="UserError: no"):
                await runtime.call(URL)
