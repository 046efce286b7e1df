import json

from tests.cli.reading import ask, rows, said, urls


def test_spawn_takes_args_and_tags_and_the_first_args_stand(entityrt):
    assert entityrt("spawn", "greeter", "a/b", '{"name": "Ada"}', "--tag", "team=x", "--tag", "vip").stdout == (
        "/greeter/a%2Fb\n"
    )
    entityrt("spawn", "/greeter/a%2Fb", "--args", '{"name": "Bob"}')
    assert ask("entity", "/greeter/a%2Fb").tags == {"team": "x", "vip": ""}
    assert entityrt("run", "/greeter/a%2Fb", "hi", "-q").stdout == "Hello, Ada\n"


def test_send_stores_the_message_and_runs_nothing(entityrt):
    runs = {entityrt("send", "/echo/a", "once", "--idempotency-key", "k").stdout for _ in range(2)}
    entityrt("send", "/echo/a", "later", "--after", "3d")
    assert (len(runs), said("/echo/a")) == (1, [])
    entityrt("work", "--until-idle")
    assert said("/echo/a") == ["once"]


def test_send_needs_no_application_once_the_store_knows_the_type(entityrt, monkeypatch):
    entityrt("work", "--until-idle")
    with monkeypatch.context() as patch:
        patch.delenv("ENTITYRT_APP")
        entityrt("send", "/echo/a", "hello")
    entityrt("work", "--until-idle")
    assert said("/echo/a") == ["hello"]


def test_an_answer_that_nothing_waits_for_is_kept_and_the_open_question_is_named(entityrt):
    entityrt("send", "/asker/a", "q")
    entityrt("work", "--until-idle")
    assert "It waits for 'colour'" in entityrt("answer", "/asker/a", "color", "red").stderr
    assert not entityrt("answer", "/asker/a", "colour", "[0, 0, 255]", "--json-input").stderr
    assert json.loads(entityrt("run", "/asker/a", "-q").stdout) == ["q", [0, 0, 255]]


def test_an_answer_of_false_is_the_boolean(entityrt):
    entityrt("send", "/asker/a", "q")
    entityrt("answer", "/asker/a", "colour", "false")
    assert json.loads(entityrt("run", "/asker/a", "-q").stdout) == ["q", False]


def test_cancelling_a_child_tells_the_parent_that_waits(entityrt):
    entityrt("send", "/parent/a", "asker")
    entityrt("work", "--until-idle")
    assert len(json.loads(entityrt("cancel", "/parent/a/asker/c0", "--json").stdout)["cancelled"]) == 1
    assert "its child was cancelled" in entityrt("run", "/parent/a", status=1).stderr


def test_a_paused_entity_keeps_its_messages(entityrt):
    entityrt("send", "/echo/a", "one")
    entityrt("pause", "/echo/a")
    entityrt("send", "/echo/a", "two")
    entityrt("work", "--until-idle")
    assert said("/echo/a") == []
    entityrt("resume", "/echo/a")
    entityrt("work", "--until-idle")
    assert said("/echo/a") == ["one", "two"]


def test_kill_is_final_and_covers_children(entityrt):
    entityrt("run", "/parent/a", "echo 2")
    assert entityrt("kill", "/parent/a").stdout == "Killed /parent/a with 2 children.\n"
    assert "was killed" in entityrt("send", "/parent/a/echo/c1", "x", status=1).stderr
    assert said("/parent/a/echo/c1") == ["hi"]


def test_delete_asks_first(entityrt):
    entityrt("run", "/parent/a", "echo")
    for refusal in ("n\n", "\n", ""):
        assert "Nothing was deleted" in entityrt("delete", "/parent/a", input=refusal, status=1).stderr
    assert len(urls()) == 2
    entityrt("delete", "/parent/a", input="y\n")
    assert urls() == []
    assert rows("db:/parent/a")


def test_delete_takes_the_dbs_on_request(entityrt):
    entityrt("run", "/parent/a", "echo")
    deleted = json.loads(entityrt("delete", "/parent/a", "--dbs", "--yes", "--json").stdout)["deleted"]
    assert deleted == ["/parent/a", "/parent/a/echo/c0", "db:/parent/a"]


def test_delete_erases_one_db(entityrt):
    entityrt("run", "/parent/a", "echo")
    assert entityrt("delete", "db:/parent/a", input="y\n").stdout.endswith("Deleted db:/parent/a.\n")
    assert "was deleted" in entityrt("delete", "db:/parent/a", "--yes", status=1).stderr
    assert len(urls()) == 2


def test_retry_sends_each_failed_message_again_once(entityrt, monkeypatch):
    first, *_ = (json.loads(entityrt("run", "/fragile/a", n, "--json", status=1).stdout)["run"] for n in "1234")
    monkeypatch.setenv("MENDED", "1")
    entityrt("retry", "/fragile/a")
    entityrt("retry", "/fragile/a", first[:8])
    entityrt("retry", "/fragile/a", "--all")
    entityrt("retry", "/fragile/a", first)
    assert entityrt("run", "/fragile/a", "-q").stdout == "took 4\ntook 1\ntook 2\ntook 3\n"
