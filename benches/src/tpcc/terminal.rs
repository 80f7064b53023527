//! One thread's choice of transactions and inputs, and its count of what they should have left.

use anyhow::Result;
use fastrand::Rng;

use super::random;
use super::schema::{DISTRICTS, DistrictId, ITEMS, MAX_LINES, history_key};
use super::store::{Ending, Store};
use super::transactions::{self, Payment, Sought, Wanted};
use crate::data::scatter;
use crate::engines::Aborts;

/// Aligned so that neighbouring terminals share no cache line.
#[repr(align(128))]
pub struct Terminal {
    pub number: u16,
    rng: Rng,
    home: u8,
    warehouses: u8,
    /// Stands in for the date, and is never zero.
    steps: u64,
    pub orders: u64,
    pub units_ordered: u64,
    pub deliveries: u64,
    pub payments: u64,
    pub aborts: Aborts,
}

impl Terminal {
    pub fn new(number: u16, warehouses: u8) -> Self {
        Self {
            number,
            rng: Rng::with_seed(scatter(number.into())),
            home: (number % u16::from(warehouses)) as u8,
            warehouses,
            steps: 0,
            orders: 0,
            units_ordered: 0,
            deliveries: 0,
            payments: 0,
            aborts: 0,
        }
    }

    pub fn step(&mut self, store: &impl Store) -> Result<()> {
        self.steps += 1;
        let district = DistrictId::new(self.home, self.rng.u8(..DISTRICTS));
        match self.rng.u8(..100) {
            0..45 => self.order(store, district),
            45..88 => self.pay(store, district),
            88..92 => self.deliver(store),
            92..96 => {
                let sought = self.seek_customer();
                store.read(|tx| transactions::order_status(tx, district, sought))
            }
            _ => {
                // Each terminal always asks about the same district.
                let own = (self.number / u16::from(self.warehouses) % u16::from(DISTRICTS)) as u8;
                let (district, threshold) =
                    (DistrictId::new(self.home, own), self.rng.u32(10..=20));
                store.read(|tx| transactions::stock_level(tx, district, threshold))
            }
        }
    }

    fn order(&mut self, store: &impl Store, district: DistrictId) -> Result<()> {
        let (rng, mut wanted) = (&mut self.rng, [Wanted::default(); MAX_LINES]);
        let wanted = &mut wanted[..rng.usize(5..=MAX_LINES)];
        wanted.fill_with(|| Wanted {
            item: random::item(rng),
            supplier: random::warehouse(rng, self.home, self.warehouses, 1),
            quantity: rng.u8(1..=10),
        });
        let is_mistaken = random::chance(rng, 1);
        if is_mistaken {
            wanted[wanted.len() - 1].item = ITEMS;
        }
        let customer = (district, random::customer(rng));
        self.aborts +=
            store.write(|tx| transactions::new_order(tx, customer, wanted, self.steps))?;
        if !is_mistaken {
            self.orders += 1;
            self.units_ordered += wanted.iter().map(|it| u64::from(it.quantity)).sum::<u64>();
        }
        Ok(())
    }

    fn pay(&mut self, store: &impl Store, district: DistrictId) -> Result<()> {
        let home = match random::warehouse(&mut self.rng, self.home, self.warehouses, 15) {
            remote if remote != self.home => DistrictId::new(remote, self.rng.u8(..DISTRICTS)),
            _ => district,
        };
        let payment = Payment {
            district,
            customer: (home, self.seek_customer()),
            amount: self.rng.i64(100..=500_000),
            history_key: history_key(Some(self.number), self.payments),
            date: self.steps,
        };
        self.aborts += store.write(|tx| transactions::payment(tx, &payment))?;
        self.payments += 1;
        Ok(())
    }

    fn deliver(&mut self, store: &impl Store) -> Result<()> {
        let (carrier, mut delivered) = (self.rng.u8(1..=10), 0);
        self.aborts += store.write(|tx| {
            delivered = transactions::delivery(tx, self.home, carrier, self.steps)?;
            Ok(Ending::Commit)
        })?;
        self.deliveries += delivered;
        Ok(())
    }

    fn seek_customer(&mut self) -> Sought {
        if random::chance(&mut self.rng, 60) {
            Sought::LastName(random::sought_last_name(&mut self.rng))
        } else {
            Sought::Number(random::customer(&mut self.rng))
        }
    }
}
