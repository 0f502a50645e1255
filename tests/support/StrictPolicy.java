import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** A hosted cluster's rules on tuning, for topics whose names hold ".strict.". */
public class StrictPolicy implements CreateTopicPolicy {
    public void validate(RequestMetadata request) {
        if (!request.topic().contains(".strict.")) {
            return;
        }
        String bytes = request.configs().get("segment.bytes");
        if (bytes != null && Long.parseLong(bytes) < 52428800) {
            throw new PolicyViolationException(
                "Config property 'segment.bytes' is lower than the minimum allowed value");
        }
        if (request.topic().endsWith(".reports") && request.configs().containsKey("segment.ms")) {
            throw new PolicyViolationException("Not allowed here"); // without saying what
        }
    }

    public void configure(Map<String, ?> settings) {}

    public void close() {}
}
