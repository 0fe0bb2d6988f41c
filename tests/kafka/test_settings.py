import pytest

from graphexp.errors import InputError
from graphexp.kafka.settings import kafka_settings


@pytest.fixture
def settings_from(tmp_path):
    def settings_from(content, **flags):
        path = tmp_path / "kafka.properties"
        path.write_bytes(content)
        return kafka_settings("127.0.0.1:1", "events", config_file=path, **flags)

    return settings_from


def test_the_file_reaches_both_clients_and_the_flags_win(settings_from):
    content = (
        b"\xef\xbb\xbf# Ours\r\n\r\nsasl.password = a=b#c\r\ngroup.id='team'\r\n"
        b"metadata.broker.list=127.0.0.1:2\r\nenable.auto.commit=False\r\n"
    )
    settings = settings_from(content)
    for given in (settings.for_consumer(), settings.for_producer()):
        assert given["sasl.password"] == "a=b#c"
        assert given["bootstrap.servers"] == "127.0.0.1:1" and "metadata.broker.list" not in given
    assert (settings.group, settings.dead_letter_topic) == ("team", "events.dead-letters")
    assert settings_from(content, group="mine").for_consumer()["group.id"] == "mine"
    assert "a=b#c" not in repr(settings)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"enable.auto.commit=true", "must be false"),
        (b"auto.commit.enable=true", "must be false"),
        (b"enable.auto.offset.store=true", "must be false"),
        (b"request.required.acks=0", "must be all"),
        (b"topic.acks=1", "must be all"),
        (b"topic.request.required.acks=1", "must be all"),
        (b"topic.auto.commit.enable=true", "must be false"),
        (b"auto.offset.reset=latest", "changes auto.offset.reset"),
        (b"auto.offset.reset='Largest'", "changes auto.offset.reset"),
        (b"topic.auto.offset.reset = END", "changes auto.offset.reset"),
        (b"isolation.level=READ_UNCOMMITTED", "must be read_committed"),
        (b"topic.offset.store.method=file", "must be broker"),
        (b"topic.metadata.refresh.interval.ms=-1", "must be above 0"),
        (b"test.mock.num.brokers=1", "must be 0"),
        (b"client.id=a\nsasl.password: hunter2", "line 2: .*not a setting"),
        (b"sasl.password=hunter2\nsasl.password=hunter3", "line 2: sasl.password is set twice"),
        (b"sasl.password=hunter2\xe9", "not text in UTF-8"),
    ],
)
def test_a_bad_file_is_refused_without_showing_a_secret(settings_from, content, message):
    with pytest.raises(InputError, match=message) as refusal:
        settings_from(content)
    assert "hunter" not in str(refusal.value)


def test_settings_that_ask_for_what_the_reader_does_are_allowed_and_change_nothing(settings_from):
    content = b"topic.auto.offset.reset=Smallest\nacks=-1\nisolation.level=read_committed"
    assert settings_from(content) == settings_from(b"")


@pytest.mark.parametrize("text", ["", "3", "0:1,", "0:-1", "all"])
def test_a_loss_is_accepted_only_by_its_partition_and_offset(text):
    with pytest.raises(InputError, match="PARTITION:OFFSET"):
        kafka_settings("127.0.0.1:1", "events", accept_loss=text)


def test_topics_that_cannot_work_are_refused():
    with pytest.raises(InputError, match="name of one topic"):
        kafka_settings("127.0.0.1:1", "^events.*")
    with pytest.raises(InputError, match="would come back"):
        kafka_settings("127.0.0.1:1", "events", dead_letter_topic="events")
