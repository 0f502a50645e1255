"""Kafka's errors, told as cause and remedy."""

from aiokafka import TopicPartition, errors

from slim_stream.errors import UnavailableError
from slim_stream.settings import Settings

MESSAGE_BYTES = 1_048_588  # Kafka's default max.message.bytes, which our batches stay under

_GRANT = "grant the rights listed in docs/kafka.md"


class TokenError(errors.AuthenticationFailedError):
    """No OAuth token could be had. Its one argument is the cause and the remedy."""


def refusal(error: BaseException, settings: Settings, topic: str = "") -> UnavailableError | None:
    """What to tell of an error with which Kafka, or the issuer of its tokens, said no."""
    match error:
        case TokenError():
            told = error.args[0]
        case errors.SaslAuthenticationFailed() | errors.UnsupportedSaslMechanismError():
            told = (
                f"Kafka refused the SASL sign-in by {settings.sasl_mechanism}; check "
                "SLIM_SASL_PASSWORD and the --sasl settings"
            )
        case errors.TopicAuthorizationFailedError():
            told = f"Kafka denies this user access to {_topics(error, topic)}; {_GRANT}"
        case errors.GroupAuthorizationFailedError():
            told = f"Kafka denies this user the group {settings.name}; grant Read on it"
        case errors.TransactionalIdAuthorizationFailed():
            told = (
                "Kafka denies this user its transactional ids; grant Write on the prefix "
                f"'{settings.name}.shard.', as a prefixed pattern with no *"
            )
        case errors.ClusterAuthorizationFailedError():
            told = "Kafka denies this user idempotent writes; grant IdempotentWrite on the cluster"
        case errors.MessageSizeTooLargeError() | errors.RecordListTooLargeError():
            where = f"the topic {topic}" if topic else "one of the service's topics"
            told = (
                f"Kafka refused a batch over the max.message.bytes of {where}; raise it to "
                f"{MESSAGE_BYTES}"
            )
        case _:
            return refusal(error.__cause__, settings, topic) if error.__cause__ else None
    return UnavailableError(told)


def _topics(error: BaseException, known: str) -> str:
    """aiokafka names a topic, a partition, a set of topics, or nothing."""
    named = error.args[0] if error.args else known
    if isinstance(named, TopicPartition):
        named = named.topic
    if isinstance(named, set):
        named = ", ".join(sorted(named))
    return f"the topic {named}" if named else "one of the service's topics"
