//! The tests that need tokio: of the service, and of the database's futures on a real runtime.

#![cfg(test)]

#[path = "../../../../tests/api/support/mod.rs"]
#[expect(dead_code, unused_imports, unused_macros, reason = "the API tests use the rest")]
mod support;

#[cfg(unix)]
mod http;
mod tasks;
