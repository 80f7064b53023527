//! Runs races under loom, and judges them.

/// The [`Store`](world::Store) that a test's last name stands for.
#[rustfmt::skip]
macro_rules! store {
    (map) => { store!(Map, Plain) };
    (journal) => { store!(Journal, Plain) };
    (composed) => { store!(Composed, Plain) };
    (periodic) => { store!(Periodic, Plain) };
    (ordered) => { store!(Map, Ordered) };
    (ordered_periodic) => { store!(Periodic, Ordered) };
    (ordered_journal) => { store!(Journal, Ordered) };
    (splitting) => { store!(Map, Splitting) };
    (merging) => { store!(Map, Merging) };
    ($kind:ident, $layout:ident) => {
        $crate::harness::world::Store {
            kind: $crate::harness::world::Kind::$kind,
            layout: $crate::harness::world::Layout::$layout,
            is_long: false,
        }
    };
}

pub mod clock;
pub mod disk;
pub mod explore;
pub mod history;
pub mod leaves;
pub mod linearise;
pub mod script;
#[cfg(reuses_stacks)]
mod stacks;
pub mod stall;
pub mod world;

/// Makes a module of one test for each of the named [`Store`](world::Store)s.
macro_rules! on_stores {
    ($stores:tt $($(#[$doc:meta])* fn $name:ident($store:ident) $body:block)*) => {
        $(on_stores!(@one $stores $(#[$doc])* $name $store $body);)*
    };
    (
        @one [$($test:ident),*]
        $(#[$doc:meta])* $name:ident $store:ident $body:block
    ) => {
        $(#[$doc])*
        mod $name {
            use super::*;

            fn run($store: $crate::harness::world::Store) $body

            $(
                #[test]
                fn $test() {
                    run(store!($test));
                }
            )*
        }
    };
}

/// On the map store, the journal store and their composition, and in leaves that split and merge.
macro_rules! on_every_store {
    ($($tests:tt)*) => {
        on_stores!([map, journal, composed, splitting, merging] $($tests)*);
    };
}
