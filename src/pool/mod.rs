//! A pool of resources.
