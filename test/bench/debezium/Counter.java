import io.debezium.embedded.Connect;
import io.debezium.engine.DebeziumEngine;
import java.util.Properties;

/** Captures the table `items`. Prints 0 once it has started, and then how many rows it has been handed so far. */
public class Counter {
  static long total;

  public static void main(String[] args) {
    Properties settings = new Properties();
    settings.put("name", "bench");
    settings.put("topic.prefix", "bench");
    settings.put("connector.class", "io.debezium.connector.postgresql.PostgresConnector");
    settings.put("offset.storage", "org.apache.kafka.connect.storage.MemoryOffsetBackingStore");
    settings.put("plugin.name", "pgoutput");
    settings.put("table.include.list", "public.items");
    settings.put("database.hostname", "127.0.0.1");
    settings.put("database.port", args[0]);
    settings.put("database.dbname", args[1]);
    settings.put("database.user", "postgres");
    settings.put("database.password", "");
    DebeziumEngine.create(Connect.class)
        .using(settings)
        .using(new DebeziumEngine.ConnectorCallback() {
          @Override
          public void taskStarted() {
            System.out.println(0);
          }
        })
        .notifying((events, committer) -> {
          for (var event : events) committer.markProcessed(event);
          committer.markBatchFinished();
          if (!events.isEmpty()) System.out.println(total += events.size());
        })
        .build()
        .run();
  }
}
