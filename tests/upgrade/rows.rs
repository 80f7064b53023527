//! What the tables should hold, and edits that are made to them and to the database alike.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use anabranch::types::DataType;
use anabranch::{Database, Isolation, Key, Result, Table, Transaction};
use uuid::Uuid;

use crate::tables::{Account, Host, Tables, account, host, id, ip};

#[derive(Clone, Copy, Debug)]
pub enum Edit {
    /// Increments, overwrites, adds to or appends to this row of each table.
    Update(u8),
    /// Removes a peer from a row.
    Remove(u8, u8),
    /// Deletes this row of each table.
    Delete(u8),
}

use Edit::{Delete, Remove, Update};

/// Rows 1 and 3 are stored in the checkpoint, 5 in the journal and 2 in both; 4 and 6 are deleted.
/// In each script, the second round goes back to rows that the first wrote, and to some that it
/// did not.
pub const SCRIPTS: [[&[Edit]; 2]; 3] = [
    [&[Update(1), Update(2), Update(4), Update(5)], &[Delete(1), Delete(2), Delete(5), Update(3)]],
    [&[Delete(1), Delete(2), Delete(5), Delete(6)], &[Update(1), Update(5), Delete(3), Update(6)]],
    [
        &[Remove(1, 1), Remove(2, 4), Remove(5, 1), Update(3), Delete(3)],
        &[Remove(1, 2), Update(2), Remove(2, 2), Remove(5, 2), Update(7)],
    ],
];

/// An update adds one peer that every stored set has, and one that none has.
const ADDED_PEERS: [u8; 2] = [2, 7];

#[derive(Debug)]
pub struct Rows {
    pub hits: BTreeMap<IpAddr, i64>,
    pub hosts: BTreeMap<Uuid, Host>,
    pub peers: BTreeMap<Uuid, BTreeSet<IpAddr>>,
    pub trails: BTreeMap<Uuid, Vec<IpAddr>>,
    pub accounts: BTreeMap<Account, u8>,
}

impl Rows {
    pub fn stored() -> Self {
        fn by_id<C: FromIterator<IpAddr>>(rows: [(u8, &[u8]); 4]) -> BTreeMap<Uuid, C> {
            rows.map(|(row, numbers)| (id(row), numbers.iter().copied().map(ip).collect())).into()
        }
        Self {
            hits: [(1, 10), (2, 11), (3, 10), (5, 10)].map(|(row, hits)| (ip(row), hits)).into(),
            hosts: [(1, 1), (2, 12), (3, 3), (5, 5)].map(|(row, it)| (id(row), host(it))).into(),
            peers: by_id([(1, &[1, 2, 3]), (2, &[2, 3, 4]), (3, &[1, 2, 3]), (5, &[1, 2])]),
            trails: by_id([(1, &[1]), (2, &[1, 2]), (3, &[1]), (5, &[1, 2])]),
            accounts: [(1, 1), (2, 2), (3, 1), (5, 2)].map(|(row, it)| (account(row), it)).into(),
        }
    }

    fn read(db: &Database) -> Self {
        let tables = Tables::open(db);
        let peers = all(db, &tables.peers).into_iter();
        Self {
            hits: all(db, &tables.hits),
            hosts: all(db, &tables.hosts),
            peers: peers.map(|(id, members)| (id, members.iter().copied().collect())).collect(),
            trails: all(db, &tables.trails),
            accounts: all(db, &tables.accounts),
        }
    }

    #[track_caller]
    pub fn assert_held_by(&self, db: &Database) {
        // As text, in which NaN equals itself and the zeros differ.
        assert_eq!(format!("{:?}", Self::read(db)), format!("{self:?}"));
    }

    /// Commits each edit by itself.
    pub fn edit(&mut self, db: &Database, edits: &[Edit]) {
        let tables = Tables::open(db);
        for &edit in edits {
            db.transact(Isolation::Causal, |tx| write(tx, &tables, edit)).unwrap();
            self.note(edit);
        }
    }

    fn note(&mut self, edit: Edit) {
        match edit {
            Update(row) => {
                *self.hits.entry(ip(row)).or_default() += 100;
                self.hosts.insert(id(row), host(row + 21));
                self.peers.entry(id(row)).or_default().extend(ADDED_PEERS.map(ip));
                self.trails.entry(id(row)).or_default().push(ip(9));
                self.accounts.insert(account(row), 9);
            }
            Remove(row, peer) => {
                assert!(self.peers.get_mut(&id(row)).unwrap().remove(&ip(peer)));
                self.peers.retain(|_, members| !members.is_empty());
            }
            Delete(row) => {
                self.hits.remove(&ip(row));
                self.hosts.remove(&id(row));
                self.peers.remove(&id(row));
                self.trails.remove(&id(row));
                self.accounts.remove(&account(row));
            }
        }
    }
}

fn write(tx: &mut Transaction, tables: &Tables, edit: Edit) -> Result<()> {
    match edit {
        Update(row) => {
            tx.incr(&tables.hits, &ip(row), 100)?;
            tx.put(&tables.hosts, &id(row), host(row + 21))?;
            ADDED_PEERS.iter().try_for_each(|&peer| tx.add(&tables.peers, &id(row), ip(peer)))?;
            tx.update(&tables.trails, &id(row), Some(ip(9)))?;
            tx.put(&tables.accounts, &account(row), 9)
        }
        Remove(row, peer) => tx.remove(&tables.peers, &id(row), ip(peer)),
        Delete(row) => {
            tx.delete(&tables.hits, &ip(row))?;
            tx.delete(&tables.hosts, &id(row))?;
            tx.delete(&tables.peers, &id(row))?;
            tx.update(&tables.trails, &id(row), None)?;
            tx.delete(&tables.accounts, &account(row))
        }
    }
}

fn all<K: Key + Ord, D: DataType>(db: &Database, table: &Table<K, D>) -> BTreeMap<K, D::Value> {
    db.snapshot().iter(table).unwrap().collect::<Result<_>>().unwrap()
}
