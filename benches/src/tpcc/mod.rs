//! A workload derived from TPC-C: its five transactions in the standard mix, serializable, with no think time.
//!
//! Every engine runs the same code on the same rows. The year's totals have a table of their own, as
//! they are only added to, and so have the districts' order numbers and the customers' long notes.

mod audit;
mod load;
mod random;
mod schema;
mod store;
mod stores;
mod terminal;
mod transactions;

use std::time::Duration;

use anyhow::{Result, bail};
use tempfile::TempDir;

use self::store::Store;
use self::terminal::Terminal;
use crate::engines::{Config, Product, Setup};
use crate::harness::{Contender, Sample, run_together};

/// Opens an engine in `dir` and loads the warehouses.
pub fn enter(setup: Setup, warehouses: u8, dir: TempDir) -> Result<Box<dyn Contender>> {
    Ok(match setup.product {
        Product::Anabranch => Box::new(Company::<stores::Anabranch>::load(setup, warehouses, dir)?),
        Product::Lmdb => Box::new(Company::<stores::Lmdb>::load(setup, warehouses, dir)?),
        Product::Surrealmx => Box::new(Company::<stores::Surrealmx>::load(setup, warehouses, dir)?),
        _ => bail!("{} does not run this workload", setup.name),
    })
}

struct Company<S> {
    store: S,
    warehouses: u8,
    terminals: Vec<Terminal>,
    /// Last, so that it is removed after the engine has closed.
    _dir: TempDir,
}

impl<S: Store> Company<S> {
    fn load(setup: Setup, warehouses: u8, dir: TempDir) -> Result<Self> {
        let store = S::open(Config::new(setup, dir.path()))?;
        load::populate(&store, warehouses)?;
        store.finish_writing()?;
        let company = Self { store, warehouses, terminals: Vec::new(), _dir: dir };
        // Reading everything also fills the engine's caches.
        company.audit().map(|()| company)
    }
}

impl<S: Store> Contender for Company<S> {
    fn run(&mut self, threads: usize, duration: Duration) -> Result<Sample> {
        let (store, warehouses) = (&self.store, self.warehouses);
        let added = self.terminals.len()..threads;
        self.terminals.extend(added.map(|number| Terminal::new(number as u16, warehouses)));
        let terminals = &mut self.terminals[..threads];
        let run = run_together(terminals, duration, |terminal| terminal.step(store))?;
        let aborts = terminals.iter_mut().map(|it| std::mem::take(&mut it.aborts)).sum();
        Sample::after(run, aborts, || store.finish_writing())
    }

    fn audit(&self) -> Result<()> {
        self.store.read(|reader| audit::check(reader, self.warehouses, &self.terminals))
    }
}

#[cfg(test)]
mod tests {
    use super::schema::{DistrictId, NewOrder, OrderLine, TotalKey};
    use super::store::{Ending, Reader, Writer};
    use super::*;

    #[test]
    fn the_audit_notices_a_lost_addition_a_lost_line_and_a_lost_delivery() {
        type Damage = fn(&mut <stores::Anabranch as Store>::Writer<'_>) -> Result<()>;
        let damages: [Damage; 3] = [
            |tx| tx.add(TotalKey::of_warehouse(0), 1),
            |tx| tx.delete::<OrderLine>(DistrictId::new(0, 3).order(7).line(2)),
            |tx| {
                let first = tx.first::<NewOrder>(DistrictId::new(0, 3).orders())?.unwrap();
                tx.delete::<NewOrder>(first)
            },
        ];
        for damage in damages {
            let mut company =
                Company::<stores::Anabranch>::load(Setup::MEMORY, 1, TempDir::new().unwrap())
                    .unwrap();
            company.run(2, Duration::from_millis(50)).unwrap();
            company.audit().unwrap();
            company.store.write(|tx| damage(tx).map(|()| Ending::Commit)).unwrap();
            assert!(company.audit().is_err());
        }
    }
}
