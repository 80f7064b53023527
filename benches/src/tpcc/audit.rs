//! The specification's consistency conditions, by their numbers, and a check against what the terminals
//! were told. The eleventh holds only until the first delivery, so a count of deliveries stands in for it.

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};

use super::load;
use super::schema::*;
use super::store::Reader;
use super::terminal::Terminal;

/// The history's amounts, by the key of the district that took them and of the customer who paid.
#[derive(Default)]
struct Paid {
    to: HashMap<u64, i64>,
    by: HashMap<u64, i64>,
}

/// Since loading.
#[derive(Debug, Default, PartialEq, Eq)]
struct Activity {
    orders: u64,
    deliveries: u64,
    units_ordered: u64,
}

pub fn check(tx: &mut impl Reader, warehouses: u8, terminals: &[Terminal]) -> Result<()> {
    let (paid, mut found) = (read_history(tx, warehouses, terminals)?, Activity::default());
    for warehouse in 0..warehouses {
        let mut sum = 0;
        for district in DistrictId::all_of(warehouse) {
            let total = tx.total(TotalKey::of_district(district))?;
            ensure!(Some(&total) == paid.to.get(&district.0), "condition 9 fails");
            sum += total;
            let owed = check_orders(tx, district, &mut found)?;
            check_customers(tx, district, &owed, &paid)?;
        }
        ensure!(tx.total(TotalKey::of_warehouse(warehouse))? == sum, "conditions 1 and 8 fail");
        for item in 0..ITEMS {
            found.units_ordered +=
                tx.read(stock_key(warehouse, item), |it: &Stock| u64::from(it.sold))?;
        }
    }
    let told = Activity {
        orders: terminals.iter().map(|it| it.orders).sum(),
        deliveries: terminals.iter().map(|it| it.deliveries).sum(),
        units_ordered: terminals.iter().map(|it| it.units_ordered).sum(),
    };
    ensure!(found == told, "the tables hold {found:?}, but {told:?} was committed");
    Ok(())
}

fn read_history(tx: &mut impl Reader, warehouses: u8, terminals: &[Terminal]) -> Result<Paid> {
    let mut paid = Paid::default();
    let counts = terminals.iter().map(|terminal| (Some(terminal.number), terminal.payments));
    for (terminal, count) in counts.chain([(None, load::payments(warehouses))]) {
        for number in 0..count {
            let History { customer, district, amount, .. } =
                tx.get(history_key(terminal, number))?;
            *paid.to.entry(district).or_default() += amount;
            *paid.by.entry(customer).or_default() += amount;
        }
    }
    Ok(paid)
}

/// Gives the worth of what has been delivered to each customer.
fn check_orders(
    tx: &mut impl Reader,
    district: DistrictId,
    found: &mut Activity,
) -> Result<Vec<i64>> {
    let (next, mut new) = (tx.get::<NextOrder>(district.0)?.number, Vec::new());
    tx.for_each(district.orders(), |key, _: &NewOrder| new.push(key))?;
    let first_new = next.checked_sub(new.len() as u32).context("condition 2 fails")?;
    let expected = (first_new..next).map(|number| district.order(number).0);
    ensure!(new.into_iter().eq(expected), "conditions 2 and 3 fail");
    ensure!(tx.find(district.order(next).0, |_: &Order| ())?.is_none(), "condition 2 fails");
    found.orders += u64::from(next.wrapping_sub(CUSTOMERS));
    found.deliveries += u64::from(first_new.wrapping_sub(FIRST_NEW_ORDER));

    let (mut owed, mut all_lines) = (vec![0; CUSTOMERS as usize], 0);
    for number in 0..next {
        let (id, is_new) = (district.order(number), number >= first_new);
        let Order { customer, carrier, lines, .. } = tx.get(id.0)?;
        ensure!((carrier == 0) == is_new, "condition 5 fails");
        tx.get::<OrderByCustomer>(district.customer(customer).order(number))?;
        let (mut count, mut undelivered) = (0, 0);
        tx.for_each(id.lines(), |_, line: &OrderLine| {
            count += 1;
            match line.delivered {
                0 => undelivered += 1,
                _ => owed[customer as usize] += i64::from(line.amount),
            }
        })?;
        ensure!(count == lines, "condition 6 fails");
        ensure!(undelivered == if is_new { lines } else { 0 }, "condition 7 fails");
        all_lines += i64::from(lines);
    }
    tx.for_each(district.orders(), |_, _: &OrderLine| all_lines -= 1)?;
    ensure!(all_lines == 0, "condition 4 fails");
    Ok(owed)
}

fn check_customers(
    tx: &mut impl Reader,
    district: DistrictId,
    owed: &[i64],
    paid: &Paid,
) -> Result<()> {
    for (number, owed) in (0..).zip(owed) {
        let key = district.customer(number).0;
        let Customer { balance, paid: own_record, .. } = tx.get(key)?;
        ensure!(Some(&(owed - balance)) == paid.by.get(&key), "condition 10 fails");
        ensure!(balance + own_record == *owed, "condition 12 fails");
    }
    Ok(())
}
