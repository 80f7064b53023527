//! The fuzzer's check of messages and snapshots, on replicas that have no threads.
//!
//! Two replicas apply real records, of which any may be mangled. One of them skips a stretch, and goes on
//! from the other's snapshot. Either may stop with an error. If that snapshot was intact, they must agree.

use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use super::ledger::Ledger;
use super::log::{ClusterId, Entry, Position};
use super::machine::Machine;
use super::message::{BatchId, MemberId, Message, Rules};
use super::snapshot::{self, Snapshot};
use super::{Builder, Divergence, MemoryLog, Replica};
use crate::testing::fuzzing::{Input, Verdict};
use crate::time::Time;
use crate::types::{Balance, Counter, Lww, MultiValue, Register, Set};
use crate::{Database, Error, Isolation, Result};

const MEMBER: MemberId = MemberId(1);
const START: Duration = Duration::from_secs(1 << 30);
const SECOND: Duration = Duration::from_secs(1);

/// A join, and then records of every kind.
static RECORDS: LazyLock<Vec<Vec<u8>>> = LazyLock::new(|| {
    let log = MemoryLog::new();
    let db = builder(log.clone()).join().expect("an empty log takes anyone");
    (0..2).try_for_each(|round| transact(&db, round)).expect("nothing conflicts");
    db.drop_table("spare").and_then(|()| db.table::<u8, Counter>("spare")).expect("it is declared");
    db.close().expect("it has not halted");
    let entries = log.0.contents.lock().entries.clone();
    let messages = entries.iter().skip(1).flat_map(|entry| Message::read(&entry.bytes));
    messages.flat_map(|it| it.record_bytes().flatten().map(<[u8]>::to_vec)).collect()
});

fn builder(log: MemoryLog) -> Builder {
    let settings = Database::builder().wall_clock(|| SystemTime::UNIX_EPOCH + START).unmaintained();
    Replica::builder(log)
        .settings(settings)
        .table::<u8, Counter>("spare")
        .table::<u8, Balance>("balances")
        .ordered_table::<(u8, String), Register<(i64, String)>>("registers")
        .table::<u8, Lww<Option<u8>>>("latest")
        .table::<u8, MultiValue<String>>("multis")
        .table::<u8, Set<String>>("sets")
}

fn transact(db: &Database, round: u8) -> Result<()> {
    let balances = db.table::<u8, Balance>("balances")?;
    let registers = db.ordered_table::<(u8, String), Register<(i64, String)>>("registers")?;
    let latest = db.table::<u8, Lww<Option<u8>>>("latest")?;
    let multis = db.table::<u8, MultiValue<String>>("multis")?;
    let sets = db.table::<u8, Set<String>>("sets")?;
    let word = || "w".repeat(round.into());
    db.write(|tx| tx.put(&balances, &round, 5).and(tx.incr_up_to(&balances, &2, 1, 9)))?;
    db.write(|tx| tx.incr(&balances, &0, -1).and(tx.expire_if_unset(&balances, &0, SECOND)))?;
    db.write(|tx| {
        tx.tuple_prefix(&registers, (1,))?.next_back().transpose()?;
        tx.range(&registers, (0, word())..=(3, word()))?.next().transpose()?;
        tx.put(&registers, &(1, word()), (-1, word()))
    })?;
    db.write(|tx| tx.len(&latest).and(tx.put(&latest, &0, Some(round))))?;
    db.write(|tx| tx.expire(&latest, &0, SECOND).and(tx.delete(&balances, &1)))?;
    db.transact(Isolation::Causal, |tx| {
        tx.put(&multis, &0, word())?;
        tx.add(&sets, &0, word()).and(tx.remove(&sets, &0, "".into())).and(tx.persist(&latest, &0))
    })
}

struct Subject {
    db: Database,
    machine: Machine,
}

impl Subject {
    fn new(rules: Rules) -> Self {
        let (db, mut machine) = builder(MemoryLog::new()).connect(None).expect("it needs no file");
        let ledger = Ledger::founded(ClusterId(1), rules);
        machine.load(Snapshot { ledger, tables: BTreeMap::new() }).expect("it has no rows");
        Self { db, machine }
    }

    fn next_entry(&self, record: &[u8], input: &mut Input<'_>) -> Entry {
        let ledger = &self.machine.ledger;
        let number = ledger.members.get(&MEMBER).map_or(0, |member| member.next_batch);
        let record = input.mangle_one_in(24, record.to_vec());
        let message =
            Message::encode(BatchId { member: MEMBER, number }, ledger.mark(), [&record[..]]);
        let time = match input.below(32) {
            31 => Time::from_nanos(input.number()),
            30 => ledger.time.plus(2 * SECOND),
            _ => Time::ZERO.plus(START),
        };
        let bytes = input.mangle_one_in(128, message.to_vec()).into();
        Entry { position: ledger.position.next(), time, bytes }
    }

    fn snapshot(&self) -> Vec<u8> {
        snapshot::encode(&self.machine.ledger, &self.machine.tables).expect("what decodes encodes")
    }

    fn load(&mut self, bytes: &[u8]) -> bool {
        Snapshot::read(bytes).is_ok_and(|snapshot| self.machine.load(snapshot).is_ok())
    }

    /// Reads and collects all that it holds.
    fn finish(self) {
        let view = self.db.core().refresh_view();
        self.machine.tables.values().for_each(|table| table.collect_all(&view));
        assert!(Snapshot::read(&self.snapshot()).is_ok());
    }
}

pub(crate) fn check(input: &mut Input<'_>) -> Verdict {
    let rules = Rules { epoch_commits: input.pick([1 << 16, 1, 3]), ..Rules::default() };
    let [mut first, mut second] = [rules; 2].map(Subject::new);
    let pause = usize::from(input.below(RECORDS.len() as u8));
    let resume = pause + usize::from(input.below((RECORDS.len() - pause) as u8));
    let (mut is_intact, mut loaded_at) = (true, Position::ZERO);
    for (place, record) in RECORDS.iter().enumerate() {
        if place == resume {
            let mut bytes = first.snapshot();
            is_intact = input.one_in(2);
            if !is_intact {
                bytes.truncate(bytes.len() - size_of::<u32>());
                bytes = input.mangle(bytes);
                bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
            }
            if !second.load(&bytes) {
                assert!(!is_intact, "an intact snapshot was refused");
                return Verdict::Refused;
            }
            loaded_at = second.machine.ledger.position;
        }
        let entry = if is_intact { &first } else { &second }.next_entry(record, input);
        let follows = (!(pause..resume).contains(&place)).then(|| second.machine.apply(&entry));
        let leads = is_intact.then(|| first.machine.apply(&entry));
        // Only the first remembers the hashes from before the snapshot, and so can refuse a wrong one.
        let is_checked_by_one = Message::read(&entry.bytes)
            .is_ok_and(|it| it.mark.position < loaded_at)
            && matches!(leads, Some(Err(Error::Diverged { cause: Divergence::Hash, .. })));
        if let (Some(follows), Some(leads), false) = (&follows, &leads, is_checked_by_one) {
            assert_eq!(follows.is_ok(), leads.is_ok(), "{follows:?} and {leads:?}");
            assert!(leads.is_err() || first.machine.ledger.hash == second.machine.ledger.hash);
        }
        if follows.into_iter().chain(leads).any(|outcome| outcome.is_err()) {
            return Verdict::Refused;
        }
    }
    [first, second].into_iter().for_each(Subject::finish);
    Verdict::Accepted
}
