//! The specification's random choices. Everything is numbered from zero here.

use fastrand::Rng;

use super::schema::{CUSTOMERS, ITEMS, Text};

pub const LAST_NAMES: u32 = 1_000;
pub const ORIGINAL: &[u8; 8] = b"ORIGINAL";

/// NURand, whose `shift` is the constant C.
fn non_uniform(rng: &mut Rng, mask: u32, shift: u32, count: u32) -> u32 {
    ((rng.u32(..=mask) | rng.u32(..count)) + shift) % count
}

pub fn item(rng: &mut Rng) -> u32 {
    non_uniform(rng, 8191, 5987, ITEMS)
}

pub fn customer(rng: &mut Rng) -> u32 {
    non_uniform(rng, 1023, 259, CUSTOMERS)
}

pub fn loaded_last_name(rng: &mut Rng) -> u32 {
    non_uniform(rng, 255, 157, LAST_NAMES)
}

/// Its constant must differ from the loader's by 65 to 119, and not by 96 or 112.
pub fn sought_last_name(rng: &mut Rng) -> u32 {
    non_uniform(rng, 255, 223, LAST_NAMES)
}

pub fn chance(rng: &mut Rng, percent: u8) -> bool {
    rng.u8(..100) < percent
}

/// Another warehouse than `home` with this chance, if there is one.
pub fn warehouse(rng: &mut Rng, home: u8, warehouses: u8, remote_percent: u8) -> u8 {
    if warehouses > 1 && chance(rng, remote_percent) {
        (home + rng.u8(1..warehouses)) % warehouses
    } else {
        home
    }
}

pub fn text<const N: usize>(rng: &mut Rng) -> Text<N> {
    let mut letters = [0; N];
    rng.fill(&mut letters);
    Text(letters.map(|byte| b'a' + (byte & 15)))
}

/// One in ten has the word that marks a brand.
pub fn description(rng: &mut Rng) -> Text<50> {
    let mut description = text::<50>(rng);
    if chance(rng, 10) {
        description.0[rng.usize(..=50 - ORIGINAL.len())..][..ORIGINAL.len()]
            .copy_from_slice(ORIGINAL);
    }
    description
}

pub fn spell_last_name(number: u32) -> Text<16> {
    const SYLLABLES: [&str; 10] =
        ["BAR", "OUGHT", "ABLE", "PRI", "PRES", "ESE", "ANTI", "CALLY", "ATION", "EING"];
    let name = [100, 10, 1].map(|unit| SYLLABLES[(number / unit % 10) as usize]).concat();
    let mut padded = [b' '; 16];
    padded[..name.len()].copy_from_slice(name.as_bytes());
    Text(padded)
}
