//! Deadlines, on clocks that disagree.

use std::time::Duration;

use super::network::LineState;
use super::{Member, Network, assert_fails, eventually};
use crate::engine::replicated::LoggedTransaction;
use crate::format::wire::{Input, push_number};
use crate::time::Time;
use crate::types::Counter;
use crate::{Error, Isolation};

const MINUTE: Duration = Duration::from_secs(60);
const MINUTE_MILLIS: i64 = 60_000;

fn join(network: &Network, ahead_millis: i64) -> Member {
    let settings = network.settings(ahead_millis).unmaintained();
    Member::join_with(network, |it| it.settings(settings).rules(1000, 1 << 30, 1000 * MINUTE))
}

fn give_a_minute(member: &Member) {
    member
        .db
        .write(|tx| tx.incr(&member.counters, &0, 1).and(tx.expire(&member.counters, &0, MINUTE)))
        .unwrap();
}

#[test]
fn a_lifetime_counts_from_the_logs_time_which_never_goes_back() {
    let network = Network::new();
    let (ahead, behind) = (join(&network, 30_000), join(&network, -100 * MINUTE_MILLIS));
    let deadline = network.now() + MINUTE;
    network.pass(-5000);
    give_a_minute(&ahead);
    behind.db.catch_up().unwrap();
    for member in [&ahead, &behind] {
        assert_eq!(member.db.snapshot().deadline(&member.counters, &0).unwrap(), Some(deadline));
    }
    network.pass(MINUTE_MILLIS + 5000);
    assert_eq!(behind.count(0), None);
}

#[test]
fn no_time_in_the_log_makes_a_key_with_no_deadline_overdue() {
    let network = Network::new();
    let writer = join(&network, 0);
    give_a_minute(&writer);
    (0..2).for_each(|_| _ = writer.bump(1).unwrap());
    writer.line.crash(&writer.db);
    network.contents().entries.back_mut().unwrap().time = Time::NEVER;
    let reader = join(&network, 0);
    assert_eq!([0, 1].map(|key| reader.count(key)), [None, Some(2)]);

    let is_read = |time: Time| {
        let mut record = vec![0, 0];
        push_number(&mut record, time.nanos());
        LoggedTransaction::read(Input(&record)).is_ok()
    };
    assert_eq!([Time::LAST, Time::NEVER].map(is_read), [true, false]);
}

#[test]
fn keys_expire_on_a_replica_that_is_cut_off() {
    let network = Network::new();
    let member = join(&network, 0);
    give_a_minute(&member);
    member.line.set(LineState::Cut);
    network.pass(MINUTE_MILLIS);
    assert_eq!(member.db.snapshot().get(&member.counters, &0).unwrap(), None);
}

#[test]
fn a_guarded_deadline_between_the_two_times_is_a_conflict_in_either_order() {
    for (ahead_millis, passed_millis, conflicts) in [
        (0, 0, false),
        (0, MINUTE_MILLIS, true),
        (MINUTE_MILLIS, 0, true),
        (MINUTE_MILLIS, MINUTE_MILLIS, false),
    ] {
        for scans in [false, true] {
            let network = Network::new();
            let member = join(&network, ahead_millis);
            give_a_minute(&member);
            let mut tx = member.db.begin_with(Isolation::Serializable);
            let is_present = if scans {
                tx.len(&member.counters).unwrap() == 1
            } else {
                tx.contains_key(&member.counters, &0).unwrap()
            };
            assert_eq!(is_present, ahead_millis == 0);
            tx.incr(&member.counters, &1, 1).unwrap();
            network.pass(passed_millis);
            if conflicts {
                assert_fails!(tx.commit(), Error::Conflict { .. });
            } else {
                tx.commit().unwrap();
            }
        }
    }
}

#[test]
fn overdue_keys_are_removed_everywhere_by_the_logs_time_however_long_they_are() {
    let network = Network::new();
    let declare = |ahead| {
        Member::join_with(&network, |it| {
            it.table::<String, Counter>("long").settings(network.settings(ahead)).rules(
                1000,
                1 << 30,
                1000 * MINUTE,
            )
        })
    };
    let members = [declare(0), declare(10 * MINUTE_MILLIS)];
    let tables =
        members.each_ref().map(|member| member.db.table::<String, Counter>("long").unwrap());
    for number in 0..40 {
        let key = &format!("{number:40000}");
        members[0]
            .db
            .write(|tx| tx.incr(&tables[0], key, 1).and(tx.expire(&tables[0], key, MINUTE)))
            .unwrap();
    }
    members[1].db.catch_up().unwrap();
    members[1].db.collect_garbage();
    members[0].db.catch_up().unwrap();
    assert_eq!(members[0].db.snapshot().len(&tables[0]).unwrap(), 40);
    network.pass(2 * MINUTE_MILLIS);
    eventually("they are swept", || tables.iter().all(|table| table.approximate_len() == 0));
}
