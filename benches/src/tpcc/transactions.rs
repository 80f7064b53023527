//! The five transactions. What a terminal would display goes to `black_box`.

use std::hint::black_box;
use std::io::Write;

use anyhow::{Context, Result, ensure};

use super::random::ORIGINAL;
use super::schema::*;
use super::store::{Ending, Reader, Writer};

#[derive(Clone, Copy, Default)]
pub struct Wanted {
    pub item: u32,
    pub supplier: u8,
    pub quantity: u8,
}

/// How a terminal names a customer.
#[derive(Clone, Copy)]
pub enum Sought {
    Number(u32),
    LastName(u32),
}

pub struct Payment {
    pub district: DistrictId,
    pub customer: (DistrictId, Sought),
    pub amount: i64,
    pub history_key: u64,
    pub date: u64,
}

/// Rolls back on meeting an item that does not exist.
pub fn new_order(
    tx: &mut impl Writer,
    (district, customer): (DistrictId, u32),
    wanted: &[Wanted],
    date: u64,
) -> Result<Ending> {
    let home = district.warehouse();
    let taxes = tx.read(home.into(), |it: &Warehouse| it.tax)?
        + tx.read(district.0, |it: &District| it.tax)?;
    let number = tx.get::<NextOrder>(district.0)?.number;
    tx.put(district.0, &NextOrder { number: number + 1 })?;
    let (id, buyer) = (district.order(number), district.customer(customer));
    let terms = tx.read(buyer.0, |it: &Customer| (it.discount, it.last, it.credit))?;

    let (lines, is_local) =
        (wanted.len() as u8, wanted.iter().all(|it| it.supplier == home).into());
    tx.put(id.0, &Order { entered: date, customer, carrier: 0, lines, is_local })?;
    tx.put(buyer.order(number), &OrderByCustomer {})?;
    tx.put(id.0, &NewOrder {})?;

    let mut sum = 0;
    for (place, &Wanted { item, supplier, quantity }) in wanted.iter().enumerate() {
        let described = |it: &Item| (it.price, it.name, is_branded(&it.data));
        let Some((price, name, is_item_branded)) = tx.find(item.into(), described)? else {
            return Ok(Ending::RollBack);
        };
        let (key, units) = (stock_key(supplier, item), u32::from(quantity));
        let mut stock: Stock = tx.get(key)?;
        stock.quantity = stock.quantity + if stock.quantity < units + 10 { 91 } else { 0 } - units;
        stock.sold += units;
        stock.orders += 1;
        stock.remote_orders += u32::from(supplier != home);
        tx.put(key, &stock)?;

        let info = &stock.district_info.0[24 * usize::from(district.number())..][..24];
        let (amount, district_info) = (units * price, Text(info.try_into()?));
        let line = OrderLine { delivered: 0, item, amount, supplier, quantity, district_info };
        tx.put(id.line(place), &line)?;
        black_box((name, is_item_branded && is_branded(&stock.data)));
        sum += u64::from(amount);
    }
    black_box((terms, sum * u64::from(10_000 - terms.0) * u64::from(10_000 + taxes)));
    Ok(Ending::Commit)
}

fn is_branded(description: &Text<50>) -> bool {
    description.0.windows(ORIGINAL.len()).any(|word| word == ORIGINAL)
}

pub fn payment(tx: &mut impl Writer, payment: &Payment) -> Result<Ending> {
    let &Payment { district, customer: (home, sought), amount, history_key, date } = payment;
    let warehouse: Warehouse = tx.get(district.warehouse().into())?;
    tx.add(TotalKey::of_warehouse(district.warehouse()), amount)?;
    let branch: District = tx.get(district.0)?;
    tx.add(TotalKey::of_district(district), amount)?;

    let id = find_customer(tx, home, sought)?;
    let mut customer: Customer = tx.get(id.0)?;
    customer.balance -= amount;
    customer.paid += amount;
    customer.payments += 1;
    tx.put(id.0, &customer)?;
    if customer.credit.0 == BAD_CREDIT {
        const NOTE_BYTES: usize = 42;
        let mut notes: CustomerNotes = tx.get(id.0)?;
        notes.data.0.rotate_right(NOTE_BYTES);
        write!(&mut notes.data.0[..NOTE_BYTES], "{:016x} {:016x} {amount:7} ", id.0, district.0)?;
        tx.put(id.0, &notes)?;
    }

    let mut data = Text([b' '; 24]);
    data.0[..10].copy_from_slice(&warehouse.name.0);
    data.0[14..].copy_from_slice(&branch.name.0);
    tx.put(history_key, &History { customer: id.0, district: district.0, date, amount, data })?;
    black_box((&warehouse, &branch, &customer));
    Ok(Ending::Commit)
}

/// Of several with one last name, the middle one.
fn find_customer(tx: &mut impl Reader, district: DistrictId, sought: Sought) -> Result<CustomerId> {
    let last_name = match sought {
        Sought::Number(number) => return Ok(district.customer(number)),
        Sought::LastName(last_name) => last_name,
    };
    let mut namesakes = Vec::with_capacity(64);
    tx.for_each(district.namesakes(last_name), |_, it: &CustomerByName| {
        namesakes.push(it.customer)
    })?;
    let middle = namesakes.len().checked_sub(1).context("nobody has a last name")? / 2;
    Ok(district.customer(namesakes[middle]))
}

pub fn order_status(tx: &mut impl Reader, district: DistrictId, sought: Sought) -> Result<()> {
    let customer = find_customer(tx, district, sought)?;
    black_box(tx.read(customer.0, |it: &Customer| (it.balance, it.first, it.middle, it.last))?);
    let last = tx.last::<OrderByCustomer>(customer.orders())?.context("a customer has no order")?;
    let (id, mut lines) = (district.order(last as u32), 0);
    let order: Order = tx.get(id.0)?;
    tx.for_each(id.lines(), |_, it: &OrderLine| {
        black_box((it.item, it.supplier, it.quantity, it.amount, it.delivered));
        lines += 1;
    })?;
    ensure!(lines == order.lines, "a snapshot shows part of an order");
    Ok(())
}

/// Delivers each district's oldest new order, and says how many there were.
pub fn delivery(tx: &mut impl Writer, warehouse: u8, carrier: u8, date: u64) -> Result<u64> {
    let (mut lines, mut delivered) = (Vec::with_capacity(MAX_LINES), 0);
    for district in DistrictId::all_of(warehouse) {
        let Some(key) = tx.first::<NewOrder>(district.orders())? else { continue };
        tx.delete::<NewOrder>(key)?;
        let order = Order { carrier, ..tx.get(key)? };
        tx.put(key, &order)?;

        let mut sum = 0;
        tx.for_each(OrderId(key).lines(), |key, line: &OrderLine| lines.push((key, *line)))?;
        for (key, line) in lines.drain(..) {
            sum += i64::from(line.amount);
            tx.put(key, &OrderLine { delivered: date, ..line })?;
        }
        let id = district.customer(order.customer);
        let mut customer: Customer = tx.get(id.0)?;
        customer.balance += sum;
        customer.deliveries += 1;
        tx.put(id.0, &customer)?;
        delivered += 1;
    }
    Ok(delivered)
}

/// Counts the items of the district's last 20 orders whose stock is low.
pub fn stock_level(tx: &mut impl Reader, district: DistrictId, threshold: u32) -> Result<()> {
    let next = tx.get::<NextOrder>(district.0)?.number;
    let (mut items, mut low) = (Vec::with_capacity(20 * MAX_LINES), 0);
    let recent = district.order(next - 20).0..district.order(next).0;
    tx.for_each(recent, |_, line: &OrderLine| items.push(line.item))?;
    items.sort_unstable();
    items.dedup();
    for item in items {
        let key = stock_key(district.warehouse(), item);
        low += u32::from(tx.read(key, |stock: &Stock| stock.quantity < threshold)?);
    }
    black_box(low);
    Ok(())
}
