"""Problems to test with: seeded random ones, and some from the textbooks."""
