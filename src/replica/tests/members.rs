//! A commit applies once, and every wait ends.

use std::collections::BTreeSet;
use std::pin::pin;
use std::time::Duration;

use super::network::LineState;
use super::{Member, Network, assert_fails, eventually, poll_once};
use crate::replica::message::Message;
use crate::replica::{MemoryLog, Replica};
use crate::types::{Counter, Lww};
use crate::{Database, Error, Limit, NewRows, OldRow, Timestamp};

const LEASE: Duration = Duration::from_secs(3000);
const BRIEF: Duration = Duration::from_millis(300);

fn join(network: &Network) -> Member {
    Member::join_with(network, |it| it.rules(1000, 1 << 30, LEASE))
}

/// Has the log's time pass a lease, in which only `speaker` is heard.
fn outlast_lease(network: &Network, speaker: &Member) {
    for _ in 0..4 {
        network.pass(LEASE.as_millis() as i64);
        speaker.db.catch_up().unwrap();
    }
}

fn members(member: &Member) -> u64 {
    member.db.catch_up().unwrap();
    member.db.stats().replica.unwrap().members
}

/// Short timeouts may also hit the join, on a busy machine.
fn impatient(network: &Network) -> Member {
    (0..100).find_map(|_| Member::try_join(network, |it| it.timeout(BRIEF)).ok()).unwrap()
}

#[test]
fn the_whole_log_sent_again_changes_nothing_even_after_its_senders_have_left() {
    let network = Network::new();
    let (stayer, leaver) = (join(&network), join(&network));
    [&stayer, &leaver].iter().for_each(|member| _ = member.bump(0).unwrap());
    leaver.db.close().unwrap();
    assert_eq!(members(&stayer), 1);
    network.tape().into_iter().for_each(|entry| network.append(entry.bytes));
    assert_eq!((stayer.count(0), members(&stayer)), (Some(2), 1));
}

#[test]
fn a_silent_member_is_expelled_joins_again_and_its_commit_applies_once() {
    let network = Network::new();
    let (speaker, silent) = (join(&network), join(&network));
    silent.line.set(LineState::Cut);
    let mut tx = silent.db.begin();
    tx.incr(&silent.counters, &0, 1).unwrap();
    let mut commit = pin!(tx.commit_async());
    assert!(poll_once(commit.as_mut()).is_pending());
    outlast_lease(&network, &speaker);
    assert_eq!(members(&speaker), 1);

    // The old member's batch reaches the log first.
    let before = network.contents().last;
    silent.line.set(LineState::Deaf);
    eventually("the batch is sent again", || network.contents().last > before);
    assert_eq!(speaker.count(0), None);
    silent.line.set(LineState::Open);
    pollster::block_on(commit).unwrap();
    assert_eq!((speaker.count(0), members(&speaker)), (Some(1), 2));
}

#[test]
fn an_outage_of_the_log_expels_nobody() {
    let network = Network::new();
    let (first, second) = (join(&network), join(&network));
    second.line.set(LineState::Cut);
    network.pass(100 * LEASE.as_millis() as i64);
    assert_eq!(members(&first), 2);
}

#[test]
fn past_the_timeout_a_sent_commit_is_unknown_and_an_unsent_one_never_applies() {
    let network = Network::new();
    let (witness, member) = (Member::join(&network), impatient(&network));
    assert_fails!(member.db.wait_for(9999), error @ Error::Unavailable { .. } if error.to_string().contains("awaited point"));
    member.line.set(LineState::Cut);
    assert_fails!(member.bump(1), Error::OutcomeUnknown { .. });
    assert_fails!(member.bump(2), Error::Unavailable { .. });
    assert_fails!(member.db.catch_up(), Error::Unavailable { .. });
    assert_fails!(member.db.wait_for(witness.bump(3).unwrap()), Error::Unavailable { .. });
    assert_eq!(member.db.snapshot().get(&member.counters, &3).unwrap(), None);

    member.line.set(LineState::Open);
    eventually("it is back", || member.db.catch_up().is_ok());
    assert_eq!([1, 2, 3].map(|key| witness.count(key)), [Some(1), None, Some(1)]);
    member.line.set(LineState::Cut);
    assert_fails!(member.db.catch_up(), Error::Unavailable { .. });
}

#[test]
fn the_queue_is_bounded_and_drains() {
    let network = Network::new();
    let member = Member::join_with(&network, |it| it.table::<u64, Lww<String>>("pages"));
    let pages = member.db.table::<u64, Lww<String>>("pages").unwrap();
    member.line.set(LineState::Cut);
    let put = |key| {
        let mut tx = member.db.begin();
        tx.put(&pages, &key, "x".repeat(900 << 10)).unwrap();
        let mut commit = Box::pin(tx.commit_async());
        assert!(poll_once(commit.as_mut()).is_pending());
        commit
    };
    let commits: Vec<_> = (0..30).map(put).collect();
    assert!((16..=21).contains(&member.db.stats().replica.unwrap().in_flight));
    member.line.set(LineState::Open);
    commits.into_iter().for_each(|commit| _ = pollster::block_on(commit).unwrap());
    assert_eq!(member.db.snapshot().len(&pages).unwrap(), 30);
    assert!(network.tape().iter().all(|entry| entry.bytes.len() < 1 << 20));

    let too_large = member
        .db
        .write(|tx| (0..2).try_for_each(|key| tx.put(&pages, &key, "x".repeat(600 << 10))));
    assert_fails!(too_large, Error::TooLarge { limit: Limit::RecordBytes, .. });
}

#[test]
fn waiting_tells_a_commit_from_a_snapshot_with_the_next_timestamp() {
    let network = Network::new();
    let (writer, reader) = (Member::join(&network), Member::join(&network));
    reader.db.wait_for(writer.bump(0).unwrap()).unwrap();
    reader.line.set(LineState::Cut);
    reader.db.wait_for(writer.db.snapshot().timestamp()).unwrap();
    reader.db.wait_for(writer.db.begin().commit().unwrap()).unwrap();
    let mut wait = pin!(reader.db.wait_for_async(writer.bump(0).unwrap()));
    assert!(poll_once(wait.as_mut()).is_pending());
    reader.line.set(LineState::Open);
    pollster::block_on(wait).unwrap();
    assert_eq!(reader.db.snapshot().get(&reader.counters, &0).unwrap(), Some(2));

    let plain = Database::in_memory();
    plain.wait_for(Timestamp::MAX_CHOSEN).and(plain.catch_up()).unwrap();
}

#[test]
fn only_the_log_moves_the_clock() {
    let member = Member::join(&Network::new());
    let (db, now) = (&member.db, member.db.snapshot().timestamp());
    assert_fails!(db.begin().commit_at(now), Error::Unsupported { operation: "commit_at" });
    assert_fails!(db.begin_at(now.next()), Error::FutureSnapshot { .. });
    assert_fails!(db.rename_table("counters", "x"), Error::Unsupported { .. });
    let keep = |_: OldRow<u64, Counter>, _: &mut NewRows<u64, Counter>| Ok(());
    assert_fails!(db.migrate("counters", 1, keep), Error::Unsupported { .. });
    assert_eq!([db.snapshot_after(now).unwrap(), db.snapshot()].map(|it| it.timestamp()), [now; 2]);
}

#[test]
fn closing_lets_the_commits_in_flight_end() {
    let log = MemoryLog::new();
    let join = || {
        pollster::block_on(Replica::builder(log.clone()).table::<u64, Counter>("n").join_async())
            .unwrap()
    };
    let db = join();
    let table = db.table::<u64, Counter>("n").unwrap();
    let mut commits: Vec<_> =
        (0..100).map(|_| Box::pin(db.write_async(|tx| tx.incr(&table, &0, 1)))).collect();
    commits.retain_mut(|commit| poll_once(commit.as_mut()).is_pending());
    db.close().unwrap();
    commits.into_iter().for_each(|commit| pollster::block_on(commit).unwrap());
    assert_fails!(db.write(|tx| tx.incr(&table, &0, 1)), Error::Closed);
    let db = join();
    assert_eq!(db.snapshot().get(&db.table::<u64, Counter>("n").unwrap(), &0).unwrap(), Some(100));
}

#[test]
fn replicas_that_find_the_log_empty_at_once_make_one_cluster() {
    for seed in 0..10 {
        let network = Network::faulty(seed, 20);
        let members = std::thread::scope(|scope| {
            [(); 4].map(|()| scope.spawn(|| Member::join(&network))).map(|it| it.join().unwrap())
        });
        members.iter().for_each(|member| _ = member.bump(0).unwrap());
        assert_eq!(members.each_ref().map(|member| member.count(0)), [Some(4); 4]);
    }
}

#[test]
fn a_member_keeps_its_lease_when_the_logs_time_runs_fast() {
    let network = Network::new();
    let (speaker, _idle) = (join(&network), join(&network));
    let before = network.contents().last;
    network.pass(LEASE.as_millis() as i64);
    speaker.bump(0).unwrap();
    let senders = || {
        let tape = network.tape().into_iter().filter(|entry| entry.position > before);
        tape.map(|entry| Message::read(&entry.bytes).unwrap().batch.member).collect::<BTreeSet<_>>()
    };
    eventually("the idle one is heard", || senders().len() == 2);
}

#[test]
fn the_sweepers_commits_do_not_pile_up_in_an_outage() {
    let network = Network::new();
    let member = join(&network);
    member
        .db
        .write(|tx| tx.incr(&member.counters, &0, 1).and(tx.expire(&member.counters, &0, BRIEF)))
        .unwrap();
    member.line.set(LineState::Cut);
    network.pass(10_000);
    // Only a sweep that has timed out is counted.
    eventually("sweeps time out", || member.db.stats().refusals.other >= 3);
    assert!(member.db.stats().replica.unwrap().in_flight < 3);
}
