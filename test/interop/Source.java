import static java.util.concurrent.CompletableFuture.completedFuture;

import com.sun.net.httpserver.HttpExchange;
import com.sun.net.httpserver.HttpServer;
import io.datareplication.model.Body;
import io.datareplication.model.Entity;
import io.datareplication.model.HttpHeaders;
import io.datareplication.model.PageId;
import io.datareplication.model.Url;
import io.datareplication.model.feed.FeedEntityHeader;
import io.datareplication.model.snapshot.SnapshotEntityHeader;
import io.datareplication.producer.feed.FeedPageProvider;
import io.datareplication.producer.feed.FeedProducer;
import io.datareplication.producer.snapshot.SnapshotProducer;
import java.io.IOException;
import java.net.InetSocketAddress;
import java.time.Clock;
import java.time.Instant;
import java.time.ZoneOffset;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.concurrent.CompletionStage;
import java.util.concurrent.ConcurrentHashMap;
import reactor.adapter.JdkFlowAdapter;
import reactor.core.publisher.Flux;

/** The Java producers, serving /feed and /snapshot on a loopback port. */
final class Source {
    private final HttpServer server = HttpServer.create(new InetSocketAddress("127.0.0.1", 0), 0);
    private final Map<String, Body> files = new ConcurrentHashMap<>();
    private final List<Entity<SnapshotEntityHeader>> published = new ArrayList<>();
    private final int entitiesPerPage;
    private final FeedProducer producer;
    private final FeedPageProvider provider;

    Source(int entitiesPerPage) throws IOException {
        this.entitiesPerPage = entitiesPerPage;
        var entities = new Repositories.Entities();
        var pages = new Repositories.Pages();
        producer = FeedProducer.builder(entities, pages, new Repositories.Journal()).maxEntitiesPerPage(entitiesPerPage).build();
        provider = FeedPageProvider.builder(entities, pages, id -> Url.of(url() + "/feed/" + id.value())).build();
        server.createContext("/", this::answer);
        server.start();
    }

    String url() {
        return "http://127.0.0.1:" + server.getAddress().getPort();
    }

    void publish(Entity<FeedEntityHeader> entity) {
        producer.publish(entity).toCompletableFuture().join();
        published.add(new Entity<>(new SnapshotEntityHeader(), entity.body()));
    }

    void assign() {
        producer.assignPages().toCompletableFuture().join();
    }

    /** A snapshot of every body that has been published. */
    void produceSnapshot(Instant createdAt) {
        SnapshotProducer.builder(
            index -> keep("/snapshot", index.toJson()),
            (snapshot, id, page) -> keep("/snapshot/" + id.value(), page.toMultipartBody()),
            (snapshot, id) -> Url.of(url() + "/snapshot/" + id.value())
        ).maxEntitiesPerPage(entitiesPerPage).clock(Clock.fixed(createdAt, ZoneOffset.UTC)).build()
            .produce(JdkFlowAdapter.publisherToFlowPublisher(Flux.fromIterable(published))).toCompletableFuture().join();
    }

    private CompletionStage<Void> keep(String path, Body body) {
        files.put(path, body);
        return completedFuture(null);
    }

    private void answer(HttpExchange exchange) throws IOException {
        var path = exchange.getRequestURI().getPath();
        if (!path.startsWith("/feed")) {
            send(exchange, HttpHeaders.EMPTY, files.get(path));
            return;
        }
        var id = path.equals("/feed")
            ? provider.latestPageId().toCompletableFuture().join().orElseThrow()
            : PageId.of(path.substring("/feed/".length()));
        var page = provider.page(id).toCompletableFuture().join().orElseThrow();
        send(exchange, page.header().toHttpHeaders(), page.toMultipartBody());
    }

    private static void send(HttpExchange exchange, HttpHeaders headers, Body body) throws IOException {
        headers.forEach(header -> exchange.getResponseHeaders().put(header.displayName(), header.values()));
        exchange.getResponseHeaders().set("Content-Type", body.contentType().value());
        exchange.getRequestBody().close();
        var isHead = exchange.getRequestMethod().equals("HEAD");
        exchange.sendResponseHeaders(200, isHead ? -1 : body.contentLength());
        if (!isHead) exchange.getResponseBody().write(body.toBytes());
        exchange.close();
    }
}
