"""A run that failed under the release of format 1 can be resumed. `failed.py` made the exports."""

import pytest

from entityrt import Runtime
from tests.formats import failed


@pytest.mark.parametrize("url", failed.EXPORTS)
async def test_it_repeats_only_the_failed_step_and_keeps_its_key_and_state(url):
    failed.calls.clear()
    async with Runtime(failed.registry, ":memory:") as runtime:
        await runtime.import_(failed.EXPORTS[url])
        failure, *below = await runtime.history.failures(url)
        response = await runtime.response(url, await runtime.retry(url, failure.run, resume=True))
        assert failed.calls == ["ship"]
        assert response in below[0].error.message if below else response == 40
        assert (replay := await runtime.replay(url, tree=True)).matches, str(replay)
