import io.datareplication.consumer.feed.FeedConsumer;
import io.datareplication.consumer.feed.StartFrom;
import io.datareplication.consumer.snapshot.SnapshotConsumer;
import io.datareplication.model.Body;
import io.datareplication.model.ContentType;
import io.datareplication.model.Entity;
import io.datareplication.model.Url;
import io.datareplication.model.feed.ContentId;
import io.datareplication.model.feed.FeedEntityHeader;
import io.datareplication.model.feed.OperationType;
import io.datareplication.model.snapshot.SnapshotEntityHeader;
import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.io.UncheckedIOException;
import java.time.Instant;
import java.util.Base64;
import java.util.concurrent.Flow;
import reactor.adapter.JdkFlowAdapter;
import reactor.core.publisher.Flux;

/** Runs one tab-separated command per line of stdin, and ends each answer with a line "END". */
public final class Driver {
    private final FeedConsumer feeds = FeedConsumer.builder().build();
    private Source source;

    public static void main(String[] arguments) throws IOException {
        var driver = new Driver();
        var input = new BufferedReader(new InputStreamReader(System.in));
        for (String line; (line = input.readLine()) != null; System.out.println("END")) {
            try {
                driver.run(line.split("\t", -1));
            } catch (Exception error) {
                System.out.println("ERROR " + error.toString().replace('\n', ' '));
            }
        }
        System.exit(0);
    }

    private void run(String[] words) throws IOException {
        switch (words[0]) {
            case "feed" -> feed(words).doOnNext(entity -> print(describe(entity.header()), entity.body())).blockLast();
            case "snapshot" -> snapshot(words).doOnNext(entity -> print("", entity.body())).blockLast();
            case "count-feed" -> System.out.println(feed(words).count().block());
            case "count-snapshot" -> System.out.println(snapshot(words).count().block());
            case "serve" -> System.out.println((source = new Source(Integer.parseInt(words[1]))).url());
            case "publish" -> source.publish(entity(words));
            case "assign" -> source.assign();
            case "produce-snapshot" -> source.produceSnapshot(Instant.ofEpochMilli(Long.parseLong(words[1])));
            default -> throw new IllegalArgumentException(words[0]);
        }
    }

    /** URL, then optionally a time, then optionally a content ID. */
    private Flux<Entity<FeedEntityHeader>> feed(String[] words) {
        StartFrom start = StartFrom.beginning();
        if (words.length > 2) {
            var time = Instant.ofEpochMilli(Long.parseLong(words[2]));
            start = words.length > 3 ? StartFrom.contentId(ContentId.of(words[3]), time) : StartFrom.timestamp(time);
        }
        return flux(feeds.streamEntities(Url.of(words[1]), start));
    }

    /** URL, then concurrency. */
    private static Flux<Entity<SnapshotEntityHeader>> snapshot(String[] words) {
        var consumer = SnapshotConsumer.builder().networkConcurrency(Integer.parseInt(words[2])).build();
        return flux(consumer.streamEntities(consumer.loadSnapshotIndex(Url.of(words[1])).toCompletableFuture().join()));
    }

    private static Entity<FeedEntityHeader> entity(String[] words) {
        var time = Instant.ofEpochMilli(Long.parseLong(words[3]));
        var header = new FeedEntityHeader(time, OperationType.valueOf(words[2]), ContentId.of(words[1]));
        return new Entity<>(header, Body.fromBytes(Base64.getDecoder().decode(words[5]), ContentType.of(words[4])));
    }

    private static String describe(FeedEntityHeader header) {
        return header.contentId().value() + "\t" + header.operationType() + "\t" + header.lastModified().toEpochMilli() + "\t";
    }

    private static void print(String header, Body body) {
        try {
            System.out.println(header + body.contentType().value() + "\t" + Base64.getEncoder().encodeToString(body.toBytes()));
        } catch (IOException error) {
            throw new UncheckedIOException(error);
        }
    }

    private static <T> Flux<T> flux(Flow.Publisher<T> publisher) {
        return JdkFlowAdapter.flowPublisherToFlux(publisher);
    }
}
