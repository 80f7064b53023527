//! The database as its users meet it: through the public API alone, on every store.

#![cfg(test)]

#[macro_use]
mod support;

mod asynchronous;
mod backup;
mod basics;
mod checkpoints;
mod collection;
mod cost;
mod data_types;
mod events;
mod expiry;
mod feed;
mod guarded;
mod isolation;
mod lending;
mod lifetime;
mod limits;
mod ordering;
mod payloads;
mod phantoms;
mod scan_cost;
mod scan_model;
mod scans;
mod stalls;
mod starvation;
mod stats;
mod tables;
mod timestamps;
mod transact;
mod tree_model;
mod unlatched;
mod user_code;
mod waiting;
