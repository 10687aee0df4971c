//! A scheduler that its owner steps.
