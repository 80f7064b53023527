//! The initial population, which is the same for every engine.

use anyhow::Result;
use fastrand::Rng;

use super::random::{self, LAST_NAMES, text};
use super::schema::*;
use super::store::{Ending, Store, Writer};

/// What each customer has paid at the start.
pub const FIRST_PAYMENT: i64 = 1_000;
const LOADED: u64 = 1;

pub fn populate<S: Store>(store: &S, warehouses: u8) -> Result<()> {
    // In few transactions: many would leave LMDB a long free list that slows every commit.
    store.write(|tx| items(tx, &mut Rng::with_seed(1)).map(|()| Ending::Commit))?;
    for number in 0..warehouses {
        let seed = 2 + u64::from(number);
        store.write(|tx| {
            warehouse(tx, number, &mut Rng::with_seed(seed)).map(|()| Ending::Commit)
        })?;
    }
    Ok(())
}

/// How many payments the loader makes.
pub fn payments(warehouses: u8) -> u64 {
    u64::from(warehouses) * u64::from(DISTRICTS) * u64::from(CUSTOMERS)
}

fn items(tx: &mut impl Writer, rng: &mut Rng) -> Result<()> {
    (0..ITEMS).try_for_each(|item| {
        let (image, price) = (rng.u32(1..=10_000), rng.u32(100..=10_000));
        tx.put(item.into(), &Item { image, price, name: text(rng), data: random::description(rng) })
    })
}

fn warehouse(tx: &mut impl Writer, number: u8, rng: &mut Rng) -> Result<()> {
    tx.put(
        number.into(),
        &Warehouse { tax: rng.u32(..=2_000), name: text(rng), address: text(rng) },
    )?;
    for item in 0..ITEMS {
        let stock = Stock {
            quantity: rng.u32(10..=100),
            sold: 0,
            orders: 0,
            remote_orders: 0,
            district_info: text(rng),
            data: random::description(rng),
        };
        tx.put(stock_key(number, item), &stock)?;
    }
    for id in DistrictId::all_of(number) {
        tx.put(id.0, &District { tax: rng.u32(..=2_000), name: text(rng), address: text(rng) })?;
        tx.put(id.0, &NextOrder { number: CUSTOMERS })?;
        for total in [TotalKey::of_district(id), TotalKey::of_warehouse(number)] {
            tx.add(total, i64::from(CUSTOMERS) * FIRST_PAYMENT)?;
        }
        customers(tx, id, rng)?;
        orders(tx, id, rng)?;
    }
    Ok(())
}

fn customers(tx: &mut impl Writer, district: DistrictId, rng: &mut Rng) -> Result<()> {
    let mut names = Vec::new();
    let first_payment =
        payments(district.warehouse()) + u64::from(district.number()) * u64::from(CUSTOMERS);
    for number in 0..CUSTOMERS {
        let last_name = if number < LAST_NAMES { number } else { random::loaded_last_name(rng) };
        let customer = Customer {
            balance: -FIRST_PAYMENT,
            paid: FIRST_PAYMENT,
            credit_limit: 5_000_000,
            since: LOADED,
            payments: 1,
            deliveries: 0,
            discount: rng.u32(..=5_000),
            credit: Text(if random::chance(rng, 10) { BAD_CREDIT } else { *b"GC" }),
            first: text(rng),
            middle: Text(*b"OE"),
            last: random::spell_last_name(last_name),
            address: text(rng),
            phone: text(rng),
        };
        let key = district.customer(number).0;
        tx.put(key, &customer)?;
        tx.put(key, &CustomerNotes { data: text(rng) })?;
        let (amount, data) = (FIRST_PAYMENT, text(rng));
        let payment = History { customer: key, district: district.0, date: LOADED, amount, data };
        tx.put(history_key(None, first_payment + u64::from(number)), &payment)?;
        names.push((last_name, customer.first.0, number));
    }
    names.sort_unstable();
    names.into_iter().zip(0..).try_for_each(|((last_name, _, customer), rank)| {
        tx.put(district.namesakes(last_name).start + rank, &CustomerByName { customer })
    })
}

fn orders(tx: &mut impl Writer, district: DistrictId, rng: &mut Rng) -> Result<()> {
    let mut customers: Vec<_> = (0..CUSTOMERS).collect();
    rng.shuffle(&mut customers);
    for (number, customer) in (0..).zip(customers) {
        let (id, is_new, lines) =
            (district.order(number), number >= FIRST_NEW_ORDER, rng.u8(5..=MAX_LINES as u8));
        let carrier = if is_new { 0 } else { rng.u8(1..=10) };
        tx.put(id.0, &Order { entered: LOADED, customer, carrier, lines, is_local: 1 })?;
        tx.put(district.customer(customer).order(number), &OrderByCustomer {})?;
        if is_new {
            tx.put(id.0, &NewOrder {})?;
        }
        for place in 0..lines.into() {
            let line = OrderLine {
                delivered: if is_new { 0 } else { LOADED },
                item: rng.u32(..ITEMS),
                amount: if is_new { rng.u32(1..1_000_000) } else { 0 },
                supplier: district.warehouse(),
                quantity: 5,
                district_info: text(rng),
            };
            tx.put(id.line(place), &line)?;
        }
    }
    Ok(())
}
