//! What deadlines take, and that it comes back.

use std::time::Duration;

use crate::support::*;
use crate::{Baseline, MIB, MILLION, take_turn};

const MINUTE: Duration = Duration::from_secs(60);

#[test]
fn renewing_one_key_a_million_times_uses_no_more_memory() {
    let _turn = take_turn();
    on(&[Store::Memory], |db, _| {
        let table = counters(db);
        bump(db, &table, 0);
        let (baseline, old) = (Baseline::now(), db.snapshot());
        for step in 0..MILLION {
            commit(db, |tx| tx.expire(&table, &0, 60 * MINUTE + Duration::from_nanos(step)));
            assert!(step % 1000 > 0 || baseline.growth() < MIB, "{} bytes", baseline.growth());
        }
        assert_eq!(old.deadline(&table, &0).unwrap(), None);
    });
}

#[test]
fn keys_that_expire_or_are_deleted_first_leave_nothing_behind() {
    const KEYS: u64 = 100_000;
    let _turn = take_turn();
    on_the_clock_with_sweeper(&[Store::Memory], |fixture, kind, clock| {
        let db = &fixture.db;
        let (table, baseline): (Counters, _) = (kind.open(db, "counters"), Baseline::now());
        commit(db, |tx| (0..KEYS).try_for_each(|key| tx.incr(&table, &key, 1)));
        let without_deadlines = baseline.growth();
        let lifetime = |key| if key % 2 == 0 { MINUTE } else { 1000 * MINUTE };
        commit(db, |tx| (0..KEYS).try_for_each(|key| tx.expire(&table, &key, lifetime(key))));
        collect_down_to(db, KEYS);
        let added = (baseline.growth() - without_deadlines) / KEYS as usize;
        assert!(added < 256, "a deadline takes {added} bytes");
        println!("a deadline takes {added} bytes");

        commit(db, |tx| (1..KEYS).step_by(2).try_for_each(|key| tx.delete(&table, &key)));
        clock.set(60);
        baseline.assert_returns_within(MIB);
        assert_eq!(db.stats().keys, 0);
    });
}
