//! A replica that cannot be sure of its log halts, with the cause.

use std::path::PathBuf;
use std::time::Duration;

use super::network::LineState;
use super::{Builder, Divergence, Member, Network, assert_fails, divergence, latest};
use crate::Error;
use crate::replica::memory::Contents;
use crate::replica::message::{Control, Message};
use crate::types::{Context, DataType, Refusal};

/// One that has applied three commits, and is then cut off.
fn cut_off(network: &Network) -> Member {
    let member =
        Member::join_with(network, |it| it.rules(1000, 1 << 30, Duration::from_secs(3600)));
    (0..3).for_each(|_| _ = member.bump(0).unwrap());
    member.line.set(LineState::Cut);
    member
}

fn cause_on_return(member: &Member) -> Divergence {
    member.line.set(LineState::Open);
    let cause = divergence(member.await_halt());
    assert_eq!(member.db.snapshot().get(&member.counters, &0).unwrap(), Some(3));
    assert_fails!(member.db.catch_up(), Error::Halted { .. });
    assert_fails!(member.db.watch(&member.counters).unwrap().1.recv(), Error::Halted { .. });
    assert_fails!(member.db.close(), Error::Halted { .. });
    cause
}

#[test]
fn a_gap_that_no_snapshot_covers() {
    let network = Network::new();
    let (away, writer) = (cut_off(&network), Member::join(&network));
    (0..5).for_each(|_| _ = writer.bump(0).unwrap());
    let mut contents = network.contents();
    let kept = contents.entries.pop_back();
    contents.entries = kept.into_iter().collect();
    drop(contents);
    assert_eq!(cause_on_return(&away), Divergence::Gap);
    assert_eq!(divergence(Member::try_join(&network, |it| it).err().unwrap()), Divergence::Gap);
}

#[test]
fn a_log_that_was_made_anew() {
    for is_trimmed in [false, true] {
        let network = Network::new();
        let away = cut_off(&network);
        *network.contents() = Contents::default();
        let founder = Member::join(&network);
        (0..10).for_each(|_| _ = founder.bump(0).unwrap());
        if is_trimmed {
            founder.trim();
        }
        assert_eq!(cause_on_return(&away), Divergence::OtherCluster);
    }
}

#[test]
fn a_tail_that_was_rewritten() {
    let network = Network::new();
    let away = cut_off(&network);
    network.cut_tail(3);
    let other = Member::join(&network);
    (0..10).for_each(|_| _ = other.bump(1).unwrap());
    assert_eq!(cause_on_return(&away), Divergence::Rewritten);
}

#[test]
fn a_tail_that_was_lost_leaves_the_cursor_silent_and_shows_at_the_next_append() {
    let network = Network::new();
    let away = cut_off(&network);
    network.cut_tail(3);
    away.line.set(LineState::Open);
    assert_fails!(away.bump(0), Error::OutcomeUnknown { .. });
    assert_eq!(cause_on_return(&away), Divergence::Rewritten);
    assert_eq!(
        divergence(Member::try_join(&network, |it| it).err().unwrap()),
        Divergence::Rewritten
    );
}

#[test]
fn a_message_that_is_not_ours() {
    let network = Network::new();
    let away = cut_off(&network);
    network.append(b"hello"[..].into());
    assert_eq!(cause_on_return(&away), Divergence::Unreadable);
}

#[test]
fn an_empty_log_beside_snapshots_founds_no_cluster() {
    let network = Network::new();
    let member = Member::join(&network);
    member.trim();
    member.db.close().unwrap();
    network.cut_tail(0);
    assert_eq!(divergence(Member::try_join(&network, |it| it).err().unwrap()), Divergence::LostLog);
}

struct Scaled<const FACTOR: i64>;

impl<const FACTOR: i64> DataType for Scaled<FACTOR> {
    const NAME: &'static str = "test.scaled";
    const MERGES: bool = true;
    type Effect = i64;
    type State = i64;
    type Value = i64;

    fn compose(earlier: &mut i64, later: i64) {
        *earlier += later;
    }

    fn apply(sum: Option<&i64>, amount: i64, _: &Context<'_, i64>) -> Result<Option<i64>, Refusal> {
        Ok(Some(sum.unwrap_or(&0) + FACTOR * amount))
    }

    fn value(sum: &i64) -> i64 {
        *sum
    }
}

/// Its lease is long, so that no heartbeat gives its hash away.
fn scaled<const FACTOR: i64>(network: &Network) -> Member {
    Member::join_with(network, |it| {
        it.table::<u8, Scaled<FACTOR>>("scaled").rules(1000, 1 << 30, Duration::from_secs(3600))
    })
}

/// Has `speaker` put its hash in the log before `others` do, after a commit whose result depends on the factor.
fn speak_first<const FACTOR: i64>(speaker: &Member, others: &[&Member]) {
    others.iter().for_each(|other| other.line.set(LineState::Deaf));
    let table = speaker.db.table::<u8, Scaled<FACTOR>>("scaled").unwrap();
    speaker.db.write(|tx| tx.update(&table, &0, 1)).unwrap();
    speaker.bump(0).unwrap();
    others.iter().for_each(|other| other.line.set(LineState::Open));
}

#[test]
fn two_replicas_whose_counters_differ_both_halt() {
    let network = Network::new();
    let (one, two) = (scaled::<1>(&network), scaled::<2>(&network));
    speak_first::<1>(&one, &[&two]);
    assert_eq!(divergence(two.await_halt()), Divergence::Hash);
    assert_eq!(divergence(one.await_halt()), Divergence::Hash);
}

#[test]
fn an_odd_replica_halts_even_if_its_hash_came_first() {
    let network = Network::new();
    let (odd, one, two) = (scaled::<2>(&network), scaled::<1>(&network), scaled::<1>(&network));
    speak_first::<2>(&odd, &[&one, &two]);
    for member in [one, two, odd] {
        assert_eq!(divergence(member.await_halt()), Divergence::Hash);
    }
}

#[test]
fn a_majority_whose_hash_came_first_goes_on_past_any_copies_of_a_dissent() {
    let network = Network::new();
    let (odd, one, two) = (scaled::<2>(&network), scaled::<1>(&network), scaled::<1>(&network));
    speak_first::<1>(&one, &[&odd, &two]);
    assert_eq!(divergence(odd.await_halt()), Divergence::Hash);
    drop(odd);
    let dissent = network.tape().into_iter().find(|entry| {
        matches!(Message::read(&entry.bytes).unwrap().notice(), Some(Control::Dissent))
    });
    network.append(dissent.unwrap().bytes);

    // One that differs before it has joined has no say.
    let odd_again = Member::try_join(&network, |it| it.table::<u8, Scaled<2>>("scaled"));
    assert_eq!(divergence(odd_again.err().unwrap()), Divergence::Hash);
    two.bump(0).unwrap();
    assert_eq!([one.count(0), scaled::<1>(&network).count(0)], [Some(2); 2]);
}

#[test]
fn a_state_in_doubt_can_seed_a_cluster_but_a_restart_computes_it_again() {
    let (network, dir) = (Network::new(), tempfile::tempdir().unwrap());
    let right = Member::join_with(&network, |it| it.table::<u8, Scaled<1>>("scaled"));
    let wrong =
        Member::join_with(&network, |it| it.table::<u8, Scaled<2>>("scaled").directory(dir.path()));
    // So that it sends nothing that would halt the other.
    wrong.line.set(LineState::Mute);
    let table = right.db.table::<u8, Scaled<1>>("scaled").unwrap();
    right.bump(0).unwrap();
    right.db.write(|tx| tx.update(&table, &0, 1)).unwrap();
    right.bump(0).unwrap();
    assert_eq!(divergence(wrong.await_halt()), Divergence::Hash);
    drop(wrong);

    let state = |network: &Network, from: fn(Builder, PathBuf) -> Builder| {
        let member = Member::join_with(network, |it| {
            from(it.table::<u8, Scaled<1>>("scaled"), dir.path().into())
        });
        let table = member.db.table::<u8, Scaled<1>>("scaled").unwrap();
        (member.count(0), latest(&member.db, &table, &0))
    };
    assert_eq!(state(&Network::new(), Builder::seed), (Some(1), Some(2)));
    assert_eq!(state(&network, Builder::directory), (Some(2), Some(1)));
}

#[test]
fn no_damage_to_a_message_makes_a_replica_panic_or_hang_or_costs_an_earlier_commit() {
    let network = Network::new();
    let member = Member::join(&network);
    member.bump(0).unwrap();
    member
        .db
        .write(|tx| {
            tx.put(&member.counters, &1, 5).and(tx.expire(&member.counters, &1, Duration::MAX))
        })
        .unwrap();
    member.line.crash(&member.db);
    let tape = network.tape();
    let mut seeded = 0;
    for place in 0..tape.last().unwrap().bytes.len() {
        let network = Network::new();
        for (number, entry) in tape.iter().enumerate() {
            let mut bytes = entry.bytes.to_vec();
            if number + 1 == tape.len() {
                bytes[place] ^= 0x45;
            }
            network.append(bytes.into());
        }
        let dir = tempfile::tempdir().unwrap();
        match Member::try_join(&network, |it| it.directory(dir.path())) {
            Err(Error::Diverged { cause: Divergence::Unreadable, .. }) => {
                let founder = Member::join_with(&Network::new(), |it| it.seed(dir.path()));
                assert_eq!(founder.count(0), Some(1), "byte {place}");
                seeded += 1;
            }
            Ok(_)
            | Err(Error::Diverged { .. } | Error::Decode { .. } | Error::Undeclared { .. }) => {}
            Err(other) => panic!("byte {place}: {other:?}"),
        }
    }
    assert!(seeded > 0);
}
