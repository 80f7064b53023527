//! The engine under loom. `README.md` says what is checked and how to read a test.

#![expect(clippy::unwrap_used, reason = "the helpers of tests fail by panicking too")]

#[macro_use]
mod harness;

mod anomalies;
mod change_log;
mod checker;
mod checkpoint;
mod collection;
mod expiry;
mod feed;
mod fetching;
mod guarded;
mod journal;
mod latches;
mod moves;
mod ordering;
mod outbox;
mod ranges;
mod reads;
mod registry;
mod rules;
mod sequencer;
mod stand_ins;
mod tables;
mod tasks;
mod tree;
mod turns;
