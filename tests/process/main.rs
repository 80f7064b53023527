//! The database among other processes, on the real file system: directories that move, forks,
//! crashes, and resources that run out.
//!
//! Much of that affects a whole process, and a common way to fail is to hang. So every test runs in
//! processes of its own, which [`stages`] starts.

#![cfg(test)]
#![cfg(unix)]

#[macro_use]
#[path = "../api/support/mod.rs"]
#[expect(dead_code, unused_imports, reason = "the API tests use the rest")]
mod support;

mod files;
mod os;
mod rows;
mod stages;

mod crashes;
mod descriptors;
mod disk_use;
mod forks;
mod full_disk;
mod journal_store;
mod live;
mod moved;
mod rayon_jobs;
mod read_only;
mod replaced;
mod tables;
