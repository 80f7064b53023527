//! Crashes and faults at every operation.
//!
//! The tests that run by default take a share of the points. For the long run:
//! `cargo test --lib testing::crash::sweeps -- --ignored --nocapture`.

use super::harness::{CROWD, Ending, SOLO, Script, Settings, Sweep};
use crate::testing::simulated_disk::Fault;

/// Every setting with every ending, each with a seed of its own.
fn sweeps(script: Script, fault: Fault, stride: usize) -> impl Iterator<Item = Sweep> {
    let with_endings =
        move |settings| Ending::ALL.map(|end| Sweep::new(settings, script, fault, end));
    let sweeps = Settings::all().flat_map(with_endings);
    sweeps.zip(0..).map(move |(sweep, seed)| Sweep { stride, seed, ..sweep })
}

fn strike(script: Script, fault: Fault, stride: usize) -> usize {
    let points = sweeps(script, fault, stride).map(|sweep| sweep.run().unwrap()).sum();
    assert!(points > 0, "{fault:?} never struck");
    points
}

/// A kill and an error leave the most for recovery to repair. Each kind of second fault gets a turn.
fn strike_twice(stride: usize) -> usize {
    let firsts = [Fault::Kill, Fault::Error].into_iter().flat_map(|it| sweeps(SOLO, it, stride));
    let pairs = firsts.zip(Fault::ALL.into_iter().cycle());
    let points = pairs.map(|(sweep, second)| sweep.run_into_recovery(second).unwrap()).sum();
    assert!(points > 0, "no fault struck during recovery");
    points
}

const QUICK_STRIDE: usize = 16;

#[test]
fn a_crash_at_any_operation_leaves_a_prefix_with_all_that_was_acknowledged() {
    strike(SOLO, Fault::Kill, QUICK_STRIDE / 2);
}

#[test]
fn an_io_error_at_any_operation_loses_nothing_acknowledged() {
    strike(SOLO, Fault::Error, QUICK_STRIDE);
}

#[test]
fn an_operation_that_fails_after_taking_effect_loses_nothing_acknowledged() {
    strike(SOLO, Fault::LateError, QUICK_STRIDE);
}

#[test]
fn a_short_write_anywhere_loses_nothing_acknowledged() {
    strike(SOLO, Fault::ShortWrite, QUICK_STRIDE);
}

#[test]
fn a_disk_that_fills_at_any_operation_loses_nothing_acknowledged() {
    strike(SOLO, Fault::Full, QUICK_STRIDE);
    strike(SOLO, Fault::NoRoom, 2 * QUICK_STRIDE);
}

#[test]
fn any_fault_among_concurrent_writers_loses_nothing_acknowledged() {
    for fault in Fault::ALL {
        strike(CROWD, fault, 4 * QUICK_STRIDE);
    }
}

#[test]
fn a_second_fault_at_any_operation_of_recovery_loses_nothing_and_applies_nothing_twice() {
    strike_twice(32 * QUICK_STRIDE);
}

#[test]
#[ignore = "takes minutes"]
fn every_point_of_one_writer() {
    for fault in Fault::ALL {
        println!("one writer, {fault:?}: {} points", strike(SOLO, fault, 1));
    }
}

#[test]
#[ignore = "takes minutes"]
fn every_point_of_concurrent_writers() {
    for fault in Fault::ALL {
        println!("concurrent writers, {fault:?}: {} points", strike(CROWD, fault, 1));
    }
}

#[test]
#[ignore = "takes minutes"]
fn every_point_of_many_recoveries() {
    println!("recovery: {} points", strike_twice(QUICK_STRIDE / 2));
}
