-- A small shop, for the guide "Getting started". It runs on PostgreSQL and on SQLite.
CREATE TABLE products (
  id INTEGER PRIMARY KEY,
  name TEXT NOT NULL,
  cents INTEGER NOT NULL
);

CREATE TABLE orders (
  id INTEGER PRIMARY KEY,
  product_id INTEGER NOT NULL REFERENCES products,
  quantity INTEGER NOT NULL
);

INSERT INTO products VALUES (1, 'Green tea', 400), (2, 'Coffee', 650), (3, 'Cocoa', 520);

WITH RECURSIVE counted(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM counted WHERE n < 1000)
INSERT INTO orders SELECT n, 1 + n % 3, 1 + n % 5 FROM counted;
