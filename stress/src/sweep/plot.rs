//! Throughput against threads: a panel for each workload, level and kind of table, and a line for
//! each store.

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::Path;
use std::{fs, io};

use clap::ValueEnum;
use plotters::coord::Shift;
use plotters::prelude::*;

use super::report::Row;
use crate::failure::{Failure, Result};
use crate::settings::Store;

/// The levels times the kinds of table, so that a workload's panels stay side by side.
const COLUMNS: usize = 6;
const PANEL_PIXELS: (u32, u32) = (250, 200);
const HEADER_PIXELS: u32 = 70;
const LEGEND_ENTRY_PIXELS: i32 = 145;
/// The distance between thread counts on the axis, in units of its margin.
const STRIDE: usize = 4;
const FONT: &str = "sans-serif";

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn = Result<(), DrawingAreaErrorKind<io::Error>>;

/// The same for every panel, so that they can be compared.
struct Axes {
    threads: Vec<usize>,
    commits_per_second: Range<f64>,
}

impl Axes {
    fn fitting(rows: &[Row]) -> Self {
        let threads: BTreeSet<_> = rows.iter().map(|row| row.case.threads).collect();
        let decades = || rows.iter().map(|row| throughput(row).log10().floor() as i32);
        let (lowest, highest) = (decades().min().unwrap_or(0), decades().max().unwrap_or(0));
        Self {
            threads: threads.into_iter().collect(),
            commits_per_second: 10_f64.powi(lowest)..10_f64.powi(highest + 1),
        }
    }
}

/// At least one, because the axis is logarithmic.
fn throughput(row: &Row) -> f64 {
    row.figures.commits_per_second.max(1.0)
}

fn colour(store: Store) -> RGBColor {
    match store {
        Store::Memory => RGBColor(40, 40, 40),
        Store::MapPeriodic => RGBColor(0, 114, 178),
        Store::MapSync => RGBColor(86, 180, 233),
        Store::JournalPeriodic => RGBColor(213, 94, 0),
        Store::JournalSync => RGBColor(240, 175, 50),
    }
}

fn abbreviated(value: f64) -> String {
    match value.round() {
        value if value >= 1e6 => format!("{}M", value / 1e6),
        value if value >= 1e3 => format!("{}k", value / 1e3),
        value => value.to_string(),
    }
}

pub fn write(rows: &[Row], path: &Path) -> Result<()> {
    let mut svg = String::new();
    draw(rows, &mut svg).map_err(io::Error::other)?;
    fs::write(path, svg).map_err(Failure::file(path))
}

fn draw(rows: &[Row], svg: &mut String) -> Drawn {
    let panel_of = |row: &Row| (row.case.workload, row.case.level, row.case.tables);
    let panels: Vec<_> = rows.chunk_by(|a, b| panel_of(a) == panel_of(b)).collect();
    let (down, across) = (panels.len().div_ceil(COLUMNS), panels.len().min(COLUMNS));
    // The legend needs the width of three panels.
    let width = across.max(3) as u32 * PANEL_PIXELS.0;
    let height = HEADER_PIXELS + down as u32 * PANEL_PIXELS.1;

    let page = SVGBackend::with_string(svg, (width, height)).into_drawing_area();
    page.fill(&WHITE)?;
    let (header, body) = page.split_vertically(HEADER_PIXELS);
    draw_header(&header, rows)?;
    let axes = Axes::fitting(rows);
    for (area, rows) in body.split_evenly((down, across)).iter().zip(panels) {
        draw_panel(area, rows, &axes)?;
    }
    page.present()
}

fn draw_header(area: &Area<'_>, rows: &[Row]) -> Drawn {
    area.draw(&Text::new("Commits per second, by worker threads", (16, 12), (FONT, 24)))?;
    let is_shown = |store: &&Store| rows.iter().any(|row| row.case.store == **store);
    for (place, &store) in (0..).zip(Store::value_variants().iter().filter(is_shown)) {
        let x = 16 + place * LEGEND_ENTRY_PIXELS;
        area.draw(&PathElement::new([(x, 52), (x + 22, 52)], colour(store).stroke_width(3)))?;
        area.draw(&Text::new(store.to_string(), (x + 28, 46), (FONT, 16)))?;
    }
    Ok(())
}

fn draw_panel(area: &Area<'_>, rows: &[Row], axes: &Axes) -> Drawn {
    let case = rows[0].case;
    // Thread counts are evenly spaced, with a margin at each end.
    let places: Vec<_> = (0..axes.threads.len()).map(|rank| 1 + STRIDE * rank).collect();
    let place_of = |row: &Row| places[axes.threads.partition_point(|&n| n < row.case.threads)];
    let across = (0..STRIDE * (places.len() - 1) + 2).with_key_points(places.clone());
    let mut chart = ChartBuilder::on(area)
        .caption(format!("{}, {}, {}", case.workload, case.level, case.tables), (FONT, 15))
        .margin(8)
        .x_label_area_size(24)
        .y_label_area_size(42)
        .build_cartesian_2d(across, axes.commits_per_second.clone().log_scale())?;
    chart
        .configure_mesh()
        .disable_x_mesh()
        .x_label_formatter(&|place| axes.threads[place / STRIDE].to_string())
        .y_label_formatter(&|&value| abbreviated(value))
        .label_style((FONT, 14))
        .light_line_style(TRANSPARENT)
        .bold_line_style(BLACK.mix(0.12))
        .draw()?;
    for line in rows.chunk_by(|a, b| a.case.store == b.case.store) {
        let mut points: Vec<_> = line.iter().map(|row| (place_of(row), throughput(row))).collect();
        points.sort_by_key(|&(place, _)| place);
        let style = colour(line[0].case.store).filled().stroke_width(2);
        chart.draw_series(LineSeries::new(points, style).point_size(3))?;
    }
    Ok(())
}
