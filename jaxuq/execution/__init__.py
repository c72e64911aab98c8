"""Running a pure function on many inputs: back ends, caches and hosts. It knows no flight."""
