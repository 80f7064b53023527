//! The stored database's types and tables.

use std::net::{IpAddr, Ipv4Addr};

use anabranch::types::{Context, Counter, DataType, Lww, Refusal, Register, Set};
use anabranch::{Database, Table};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Host {
    pub address: IpAddr,
    pub owner: Uuid,
    pub target: Target,
    pub load: f64,
    pub share: f32,
}

/// The stored ports have the bytes of a compact address, so a reader that guesses gets them wrong.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Target {
    Ip(Ipv4Addr),
    Ports(Vec<u16>),
}

/// The first run's struct had no `region`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Account {
    pub number: u8,
    #[serde(default)]
    pub region: u8,
}

/// A user's list of addresses. `Some` appends and is journalled as an effect; `None` deletes.
pub struct Trail;

impl DataType for Trail {
    const NAME: &'static str = "example.trail";
    const MERGES: bool = true;
    type Effect = Option<IpAddr>;
    type State = Vec<IpAddr>;
    type Value = Vec<IpAddr>;

    fn compose(_: &mut Option<IpAddr>, _: Option<IpAddr>) {
        panic!("the tests update a trail once in a transaction");
    }

    fn apply(
        trail: Option<&Vec<IpAddr>>,
        hop: Option<IpAddr>,
        _: &Context<'_, Vec<IpAddr>>,
    ) -> Result<Option<Vec<IpAddr>>, Refusal> {
        Ok(hop.map(|hop| trail.into_iter().flatten().copied().chain([hop]).collect()))
    }

    fn value(trail: &Vec<IpAddr>) -> Vec<IpAddr> {
        trail.clone()
    }

    fn replayable(hop: &Option<IpAddr>) -> bool {
        hop.is_some()
    }
}

pub struct Tables {
    pub hits: Table<IpAddr, Counter>,
    pub hosts: Table<Uuid, Register<Host>>,
    pub peers: Table<Uuid, Set<IpAddr>>,
    pub trails: Table<Uuid, Trail>,
    pub accounts: Table<Account, Lww<u8>>,
}

impl Tables {
    #[track_caller]
    pub fn open(db: &Database) -> Self {
        Self {
            hits: db.table("hits").unwrap(),
            hosts: db.table("hosts").unwrap(),
            peers: db.table("peers").unwrap(),
            trails: db.table("trails").unwrap(),
            accounts: db.table("accounts").unwrap(),
        }
    }
}

/// Odd numbers give IPv4, and even ones IPv6.
pub fn ip(number: u8) -> IpAddr {
    if number % 2 == 1 {
        [10, 0, 0, number].into()
    } else {
        [0xfd00, 0, 0, 0, 0, 0, 0, u16::from(number)].into()
    }
}

pub fn id(number: u8) -> Uuid {
    Uuid::from_bytes([number; 16])
}

pub fn account(number: u8) -> Account {
    Account { number, region: 0 }
}

pub fn host(number: u8) -> Host {
    let floats = [(0.1, 0.1), (1e300, f32::MAX), (-0.0, 0.5), (f64::INFINITY, f32::NAN)];
    let (load, share) = floats[usize::from(number) % floats.len()];
    let target = Target::Ports(vec![10, 0, 0, 1]);
    Host { address: ip(number), owner: id(number), target, load, share }
}
