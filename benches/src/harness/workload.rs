//! The workloads: what each preloads and which engines can run it.

use clap::ValueEnum;
use serde::Serialize;

use crate::data::Data;
use crate::engines::{Class, Product, Setup};

/// The counters that are incremented, among all those preloaded.
pub const HOT_KEYS: u64 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Workload {
    Read,
    Mixed,
    Transfer,
    TransferSerializable,
    Hot,
    Durable,
    HotDurable,
    YcsbA,
    YcsbB,
    YcsbC,
    YcsbD,
    YcsbE,
    YcsbF,
    #[value(name = "tpcc-1")]
    #[serde(rename = "tpcc-1")]
    Tpcc1,
    #[value(name = "tpcc-4")]
    #[serde(rename = "tpcc-4")]
    Tpcc4,
}

impl Workload {
    pub fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
    }

    pub fn description(self) -> &'static str {
        match self {
            Self::Read => "read one 100-byte value, uniform",
            Self::Mixed => "half reads, half writes, Zipf 0.99",
            Self::Transfer => "read and write two integers, snapshot isolation",
            Self::TransferSerializable => "read and write two integers, serializable",
            Self::Hot => "increment two of eight counters",
            Self::Durable => "write one value, synced",
            Self::HotDurable => "increment two of eight counters, synced",
            Self::YcsbA => "50% reads, 50% updates, Zipf 0.99",
            Self::YcsbB => "95% reads, 5% updates, Zipf 0.99",
            Self::YcsbC => "reads only, Zipf 0.99",
            Self::YcsbD => "95% reads of the thread's latest records, 5% inserts",
            Self::YcsbE => "95% scans of 1 to 100 records, 5% inserts",
            Self::YcsbF => "50% reads, 50% read-modify-writes, Zipf 0.99",
            Self::Tpcc1 => "one of TPC-C's five, in the standard mix, on one warehouse",
            Self::Tpcc4 => "one of TPC-C's five, in the standard mix, on four warehouses",
        }
    }

    /// How many, if it is TPC-C.
    pub fn warehouses(self) -> Option<u8> {
        match self {
            Self::Tpcc1 => Some(1),
            Self::Tpcc4 => Some(4),
            _ => None,
        }
    }

    /// What is preloaded under each of the [`KEYS`](crate::data::KEYS) keys.
    pub fn data(self) -> Data {
        match self {
            Self::Transfer | Self::TransferSerializable => Data::Accounts,
            Self::Hot | Self::HotDurable => Data::Counters,
            _ => Data::Values,
        }
    }

    pub fn is_synced(self) -> bool {
        matches!(self, Self::Durable | Self::HotDurable)
    }

    pub fn scans(self) -> bool {
        self == Self::YcsbE
    }

    pub fn suits(self, setup: Setup) -> bool {
        let runs_tpcc = match setup.product {
            Product::Anabranch => !setup.alternative,
            product => matches!(product, Product::Lmdb | Product::Surrealmx),
        };
        self.is_synced() == (setup.class == Class::Synced)
            && (runs_tpcc || self.warehouses().is_none())
            && !(self.scans() && setup.product.is_reference())
    }
}
