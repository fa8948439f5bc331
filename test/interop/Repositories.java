import static java.util.concurrent.CompletableFuture.completedFuture;

import io.datareplication.model.Entity;
import io.datareplication.model.PageId;
import io.datareplication.model.feed.ContentId;
import io.datareplication.model.feed.FeedEntityHeader;
import io.datareplication.producer.feed.FeedEntityRepository;
import io.datareplication.producer.feed.FeedPageMetadataRepository;
import io.datareplication.producer.feed.FeedProducerJournalRepository;
import java.util.Comparator;
import java.util.List;
import java.util.Map;
import java.util.Optional;
import java.util.concurrent.CompletionStage;
import java.util.concurrent.ConcurrentHashMap;
import java.util.stream.Stream;

/** The least that the Java producer needs to run, in memory. */
final class Repositories {
    static final class Entities implements FeedEntityRepository {
        private final Map<ContentId, Entity<FeedEntityHeader>> entities = new ConcurrentHashMap<>();
        private final Map<ContentId, PageAssignment> places = new ConcurrentHashMap<>();

        private Stream<PageAssignment> on(Optional<PageId> page) {
            return places.values().stream().filter(place -> place.pageId().equals(page))
                .sorted(Comparator.comparing(PageAssignment::lastModified).thenComparing(place -> place.contentId().value()));
        }

        public CompletionStage<Void> append(Entity<FeedEntityHeader> entity) {
            var header = entity.header();
            entities.put(header.contentId(), entity);
            return savePageAssignments(List.of(new PageAssignment(
                header.contentId(), header.lastModified(), Optional.empty(), entity.body().contentLength(), Optional.empty())));
        }

        public CompletionStage<List<Entity<FeedEntityHeader>>> get(PageId page) {
            return completedFuture(on(Optional.of(page)).map(place -> {
                var stored = entities.get(place.contentId());
                var header = new FeedEntityHeader(place.lastModified(), stored.header().operationType(), place.contentId());
                return new Entity<>(header, stored.body());
            }).toList());
        }

        public CompletionStage<List<PageAssignment>> getUnassigned(int limit) {
            return completedFuture(on(Optional.empty()).limit(limit).toList());
        }

        public CompletionStage<List<PageAssignment>> getPageAssignments(PageId page) {
            return completedFuture(on(Optional.of(page)).toList());
        }

        public CompletionStage<Void> savePageAssignments(List<PageAssignment> saved) {
            saved.forEach(place -> places.put(place.contentId(), place));
            return completedFuture(null);
        }
    }

    static final class Pages implements FeedPageMetadataRepository {
        private final Map<PageId, PageMetadata> pages = new ConcurrentHashMap<>();

        public CompletionStage<Optional<PageMetadata>> get(PageId id) {
            return completedFuture(Optional.ofNullable(pages.get(id)));
        }

        public CompletionStage<List<PageMetadata>> getWithoutNextLink() {
            return completedFuture(pages.values().stream().filter(page -> page.next().isEmpty()).toList());
        }

        public CompletionStage<Void> save(List<PageMetadata> saved) {
            saved.forEach(page -> pages.put(page.pageId(), page));
            return completedFuture(null);
        }

        public CompletionStage<Void> delete(List<PageId> ids) {
            ids.forEach(pages::remove);
            return completedFuture(null);
        }
    }

    static final class Journal implements FeedProducerJournalRepository {
        private volatile JournalState state;

        public CompletionStage<Void> save(JournalState saved) {
            state = saved;
            return completedFuture(null);
        }

        public CompletionStage<Optional<JournalState>> get() {
            return completedFuture(Optional.ofNullable(state));
        }

        public CompletionStage<Void> delete() {
            return save(null);
        }
    }
}
