//! The tables that the replicas share, their transactions, and what every snapshot must satisfy.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;
use std::time::Duration;

use anabranch::replica::{Nats, Replica};
use anabranch::types::{Balance, Counter, DataType, Lww, Register};
use anabranch::{Database, Isolation, OrderedTable, Snapshot, Table, Timestamp};
use fastrand::Rng;

use crate::elle::record::Lists;
use crate::failure::{Result, require};

pub const STREAM: &str = "stress";
/// Short, so that members are expelled, history is dropped and the log is trimmed all the time.
pub const LEASE: Duration = Duration::from_secs(2);
const EPOCH_COMMITS: u64 = 2000;
const SNAPSHOT_BYTES: u64 = 1 << 20;

const ITEMS: u64 = 4;
const ACCOUNTS: u64 = 16;
const PAIRS: u64 = 4;
const SLOTS: u64 = 8;
const BOOKINGS_PER_SLOT: usize = 2;

pub struct Shop {
    pub db: Database,
    stock: Table<u64, Balance>,
    /// What was restocked, less what was sold.
    flow: Table<u64, Counter>,
    /// How many sales and restockings each writer has committed.
    receipts: Table<u64, Counter>,
    accounts: Table<u64, Register<i64>>,
    off_duty: Table<u64, Lww<bool>>,
    bookings: OrderedTable<(u64, u64), Lww<()>>,
    pub sessions: Table<u64, Lww<u64>>,
    pub lists: Lists,
}

impl Shop {
    pub fn join(urls: &str, directory: Option<&Path>) -> Result<Self> {
        let mut builder = Replica::builder(Nats::new(urls, STREAM))
            .rules(EPOCH_COMMITS, SNAPSHOT_BYTES, LEASE)
            .table::<u64, Balance>("stock")
            .table::<u64, Counter>("flow")
            .table::<u64, Counter>("receipts")
            .table::<u64, Register<i64>>("accounts")
            .table::<u64, Lww<bool>>("off duty")
            .ordered_table::<(u64, u64), Lww<()>>("bookings")
            .table::<u64, Lww<u64>>("sessions")
            .table::<u64, Register<Vec<u64>>>("lists");
        if let Some(directory) = directory {
            builder = builder.directory(directory);
        }
        Self::open(builder.join()?)
    }

    fn open(db: Database) -> Result<Self> {
        Ok(Self {
            stock: db.table("stock")?,
            flow: db.table("flow")?,
            receipts: db.table("receipts")?,
            accounts: db.table("accounts")?,
            off_duty: db.table("off duty")?,
            bookings: db.ordered_table("bookings")?,
            sessions: db.table("sessions")?,
            lists: db.table("lists")?,
            db,
        })
    }

    /// Blind, and refused only if it would overdraw.
    pub fn trade(&self, writer: u64, rng: &mut Rng) -> anabranch::Result<Timestamp> {
        let (item, amount, mut tx) = (rng.u64(..ITEMS), rng.i64(-3..=2), self.db.begin());
        tx.incr(&self.stock, &item, amount)?;
        tx.incr(&self.flow, &item, amount)?;
        tx.incr(&self.receipts, &writer, 1)?;
        tx.commit()
    }

    /// One that reads before it writes, or gives a deadline.
    pub fn guarded(&self, rng: &mut Rng) -> anabranch::Result<Timestamp> {
        let mut tx = self.db.begin_with(Isolation::Serializable);
        match rng.u8(..4) {
            0 => {
                for change in [-3, 3] {
                    let moved =
                        |old: Option<i64>| Some(old.unwrap_or(0) + change).filter(|new| *new != 0);
                    tx.modify(&self.accounts, &rng.u64(..ACCOUNTS), moved)?;
                }
            }
            1 => {
                let doctor = rng.u64(..2 * PAIRS);
                let may_leave = tx.get(&self.off_duty, &(doctor ^ 1))? != Some(true);
                tx.put(&self.off_duty, &doctor, may_leave && rng.bool())?;
            }
            2 => {
                let slot = rng.u64(..SLOTS);
                let booked: Vec<_> =
                    tx.tuple_prefix(&self.bookings, (slot,))?.collect::<anabranch::Result<_>>()?;
                match booked.get(BOOKINGS_PER_SLOT - 1) {
                    Some((key, ())) => tx.delete(&self.bookings, key)?,
                    None => tx.put(&self.bookings, &(slot, rng.u64(..)), ())?,
                }
            }
            _ => {
                let session = rng.u64(..1000);
                tx.put(&self.sessions, &session, session)?;
                tx.expire(&self.sessions, &session, Duration::from_millis(rng.u64(1..500)))?;
            }
        }
        tx.commit()
    }

    pub fn inspect(&self) -> Result<()> {
        let snapshot = self.db.snapshot();
        let (at, stock) = (snapshot.timestamp(), contents(&snapshot, &self.stock)?);
        require!(stock.values().all(|units| *units >= 0), NoOverdraft, "{stock:?} at {at}");
        require!(
            stock == contents(&snapshot, &self.flow)?,
            Atomic,
            "the stock differs from its flow at {at}"
        );
        let money: i64 = contents(&snapshot, &self.accounts)?.values().sum();
        require!(money == 0, MoneyConserved, "the accounts add up to {money} at {at}");
        let off_duty = contents(&snapshot, &self.off_duty)?;
        let is_off = |doctor| off_duty.get(&doctor) == Some(&true);
        require!(
            (0..PAIRS).all(|pair| !is_off(2 * pair) || !is_off(2 * pair + 1)),
            NoWriteSkew,
            "{off_duty:?} at {at}"
        );
        for slot in 0..SLOTS {
            let count = snapshot.tuple_prefix(&self.bookings, (slot,))?.count();
            require!(count <= BOOKINGS_PER_SLOT, NoPhantom, "slot {slot} has {count} at {at}");
        }
        Ok(())
    }

    pub fn receipts(&self) -> Result<BTreeMap<u64, i64>> {
        contents(&self.db.snapshot(), &self.receipts)
    }

    /// Of all but the sessions, which change as time passes.
    pub fn digest(&self) -> Result<u64> {
        let (snapshot, mut hasher) = (self.db.snapshot(), DefaultHasher::new());
        (
            contents(&snapshot, &self.stock)?,
            contents(&snapshot, &self.flow)?,
            contents(&snapshot, &self.receipts)?,
        )
            .hash(&mut hasher);
        (contents(&snapshot, &self.accounts)?, contents(&snapshot, &self.off_duty)?)
            .hash(&mut hasher);
        (contents(&snapshot, &self.bookings)?, contents(&snapshot, &self.lists)?).hash(&mut hasher);
        Ok(hasher.finish())
    }
}

fn contents<K: anabranch::Key + Ord, D: DataType>(
    snapshot: &Snapshot,
    table: &Table<K, D>,
) -> Result<BTreeMap<K, D::Value>> {
    Ok(snapshot.iter(table)?.collect::<anabranch::Result<_>>()?)
}

#[cfg(test)]
mod tests {
    use anabranch::Transaction;

    use super::*;
    use crate::failure::{Invariant, assert_violates};

    #[test]
    fn each_broken_invariant_is_reported_and_changes_the_digest() {
        type Doctor = fn(&Shop, &mut Transaction) -> anabranch::Result<()>;
        let cases: [(Doctor, _); 4] = [
            (|shop, tx| tx.incr(&shop.stock, &0, 1), Invariant::Atomic),
            (|shop, tx| tx.put(&shop.accounts, &0, 1), Invariant::MoneyConserved),
            (
                |shop, tx| (0..2).try_for_each(|it| tx.put(&shop.off_duty, &it, true)),
                Invariant::NoWriteSkew,
            ),
            (
                |shop, tx| (0..3).try_for_each(|it| tx.put(&shop.bookings, &(0, it), ())),
                Invariant::NoPhantom,
            ),
        ];
        for (doctor, invariant) in cases {
            let shop = Shop::open(Database::in_memory()).unwrap();
            let before = shop.inspect().and_then(|()| shop.digest()).unwrap();
            shop.db.write(|tx| doctor(&shop, tx)).unwrap();
            assert_violates(shop.inspect(), invariant);
            assert_ne!(shop.digest().unwrap(), before);
        }
    }
}
