//! A table costs the same memory however many there are.

use crate::support::*;
use crate::{Baseline, take_turn};

#[test]
fn memory_grows_linearly_with_the_tables_created() {
    let _turn = take_turn();
    on(&[Store::Memory, Store::MapSync], |db, _| {
        let (baseline, mut tables) = (Baseline::now(), Vec::<Counters>::new());
        let [few, many] = [500, 2000].map(|count| {
            tables.extend((tables.len()..count).map(|it| db.table(&it.to_string()).unwrap()));
            baseline.growth()
        });
        println!("500 tables take {few} bytes, and 2,000 take {many}");
        // Linear growth gives 4 times as much, and quadratic 16.
        assert!(many < 6 * few);
    });
}
