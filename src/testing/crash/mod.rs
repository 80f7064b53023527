//! What the database does when the disk or the machine fails, on the [simulated
//! disk](crate::testing::simulated_disk).
//!
//! [`sweeps`] fails every operation of a workload in turn, and [`needed_syncs`] shows that this would
//! notice any sync going missing. The other modules each pin down the outcome of one kind of mishap.

mod fixture;
mod harness;

mod closing;
mod damage;
mod deadlines;
mod io_failures;
mod layout;
mod moving;
mod needed_syncs;
mod read_only;
mod reopening;
mod retention;
mod schema;
mod stalls;
mod sweeps;
mod tables;
mod upgrade;
