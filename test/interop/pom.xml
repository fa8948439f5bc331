<!-- Only names the Java peer, so that Maven can work out its class path. -->
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <groupId>effect-datareplication</groupId>
  <artifactId>interop</artifactId>
  <version>0</version>
  <dependencies>
    <dependency>
      <groupId>io.datareplication</groupId>
      <artifactId>datareplication</artifactId>
      <version>1.0.1</version>
    </dependency>
  </dependencies>
</project>
