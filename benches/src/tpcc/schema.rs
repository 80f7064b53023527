//! The tables. A key is its fields packed into an integer, and a row has a fixed layout, so that the
//! stores of bytes need not decode it. Money is in cents, and rates are in hundredths of a percent.

use std::ops::Range;

use anabranch::types::Payload;
use serde::{Deserialize, Serialize};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

pub const ITEMS: u32 = 100_000;
pub const DISTRICTS: u8 = 10;
/// In each district, which also starts with one order from each.
pub const CUSTOMERS: u32 = 3_000;
/// At the start, this order and the later ones have not been delivered.
pub const FIRST_NEW_ORDER: u32 = 2_100;
pub const MAX_LINES: usize = 15;

pub trait Row:
    Copy + Payload + FromBytes + IntoBytes + Immutable + KnownLayout + Unaligned
{
    const TABLE: TableId;
}

/// Gives `$with` each row's name, and whether its table is scanned.
macro_rules! for_all_rows {
    ($with:ident) => {
        $with! {
            Item false, Warehouse false, District false, NextOrder false, Customer false,
            CustomerNotes false, CustomerByName true, History false, Order false,
            OrderByCustomer true, NewOrder true, OrderLine true, Stock false
        }
    };
}
pub(super) use for_all_rows;

macro_rules! table_ids {
    ($($row:ident $is_ordered:literal),*) => {
        #[derive(Clone, Copy, Debug)]
        pub enum TableId {
            $($row,)*
            Totals,
        }

        impl TableId {
            pub const ALL: &[Self] = &[$(Self::$row,)* Self::Totals];
        }

        $(impl Row for $row {
            const TABLE: TableId = TableId::$row;
        })*
    };
}
for_all_rows!(table_ids);

#[derive(
    Clone, Copy, Serialize, Deserialize, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(transparent)]
pub struct Text<const N: usize>(#[serde(with = "serde_bytes")] pub [u8; N]);

macro_rules! rows {
    ($(pub struct $row:ident $fields:tt)*) => {$(
        #[derive(Clone, Copy, Serialize, Deserialize)]
        #[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
        #[repr(C, packed)]
        pub struct $row $fields
    )*};
}

/// Two streets, a city, a state and a postcode.
pub type Address = Text<71>;

rows! {
    pub struct Item { pub image: u32, pub price: u32, pub name: Text<24>, pub data: Text<50> }
    pub struct Warehouse { pub tax: u32, pub name: Text<10>, pub address: Address }
    pub struct District { pub tax: u32, pub name: Text<10>, pub address: Address }
    pub struct NextOrder { pub number: u32 }
    pub struct Customer {
        pub balance: i64,
        pub paid: i64,
        pub credit_limit: i64,
        pub since: u64,
        pub payments: u32,
        pub deliveries: u32,
        pub discount: u32,
        pub credit: Text<2>,
        pub first: Text<16>,
        pub middle: Text<2>,
        pub last: Text<16>,
        pub address: Address,
        pub phone: Text<16>,
    }
    pub struct CustomerNotes { pub data: Text<500> }
    pub struct CustomerByName { pub customer: u32 }
    pub struct History {
        pub customer: u64,
        pub district: u64,
        pub date: u64,
        pub amount: i64,
        pub data: Text<24>,
    }
    pub struct Order {
        pub entered: u64,
        pub customer: u32,
        // Zero until it is delivered.
        pub carrier: u8,
        pub lines: u8,
        pub is_local: u8,
    }
    pub struct OrderByCustomer {}
    pub struct NewOrder {}
    pub struct OrderLine {
        // Zero until it is delivered.
        pub delivered: u64,
        pub item: u32,
        pub amount: u32,
        pub supplier: u8,
        pub quantity: u8,
        pub district_info: Text<24>,
    }
    pub struct Stock {
        pub quantity: u32,
        pub sold: u32,
        pub orders: u32,
        pub remote_orders: u32,
        pub district_info: Text<240>,
        pub data: Text<50>,
    }
}

pub const BAD_CREDIT: [u8; 2] = *b"BC";

/// A warehouse's number and then its district's, in the top two bytes of every key that belongs to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DistrictId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CustomerId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OrderId(pub u64);

#[derive(Clone, Copy, Debug)]
pub struct TotalKey(pub u64);

impl DistrictId {
    pub fn new(warehouse: u8, district: u8) -> Self {
        Self(u64::from(warehouse) << 56 | u64::from(district) << 48)
    }

    pub fn all_of(warehouse: u8) -> impl Iterator<Item = Self> {
        (0..DISTRICTS).map(move |district| Self::new(warehouse, district))
    }

    pub fn warehouse(self) -> u8 {
        (self.0 >> 56) as u8
    }

    pub fn number(self) -> u8 {
        (self.0 >> 48) as u8
    }

    pub fn customer(self, number: u32) -> CustomerId {
        CustomerId(self.0 | u64::from(number) << 32)
    }

    /// The customers with this last name, in the order of their first names.
    pub fn namesakes(self, last_name: u32) -> Range<u64> {
        let start = self.0 | u64::from(last_name) << 32;
        start..start + (1 << 32)
    }

    pub fn order(self, number: u32) -> OrderId {
        OrderId(self.0 | u64::from(number) << 8)
    }

    pub fn orders(self) -> Range<u64> {
        self.0..self.0 + (1 << 48)
    }
}

impl CustomerId {
    /// In the index of orders by customer.
    pub fn order(self, number: u32) -> u64 {
        self.0 | u64::from(number)
    }

    pub fn orders(self) -> Range<u64> {
        self.0..self.0 + (1 << 32)
    }
}

impl OrderId {
    pub fn line(self, number: usize) -> u64 {
        self.0 | number as u64
    }

    pub fn lines(self) -> Range<u64> {
        self.0..self.line(MAX_LINES)
    }
}

impl TotalKey {
    pub fn of_district(district: DistrictId) -> Self {
        Self(district.0)
    }

    pub fn of_warehouse(warehouse: u8) -> Self {
        Self(DistrictId::new(warehouse, DISTRICTS).0)
    }
}

pub fn stock_key(warehouse: u8, item: u32) -> u64 {
    u64::from(warehouse) << 56 | u64::from(item)
}

/// Each terminal numbers its own payments. The loader has no terminal.
pub fn history_key(terminal: Option<u16>, payment: u64) -> u64 {
    terminal.map_or(0, |number| u64::from(number) + 1) << 40 | payment
}
