//! SVG plots: rates over thread counts, and bars for the headline.

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::Figure;
use crate::engines::{Product, Setup};

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

const INK: RGBColor = RGBColor(0x22, 0x22, 0x22);
const MUTED: RGBColor = RGBColor(0x66, 0x66, 0x66);
const HEADING_PX: u32 = 62;

/// A titled part of a plot, with one entry for each engine.
#[derive(Debug)]
pub struct Panel<T> {
    pub title: String,
    pub entries: Vec<(Setup, T)>,
}

impl Panel<f64> {
    /// The best rate of each product, fastest first, unless there is only one.
    pub fn of_products(title: String, rates: impl Iterator<Item = (Setup, f64)>) -> Option<Self> {
        let (mut rates, mut entries) = (Vec::from_iter(rates), Vec::<(Setup, f64)>::new());
        rates.sort_by(|left, right| right.1.total_cmp(&left.1));
        for (setup, rate) in rates {
            if entries.iter().all(|(faster, _)| faster.product != setup.product) {
                entries.push((setup, rate));
            }
        }
        (entries.len() > 1).then_some(Self { title, entries })
    }
}

/// Okabe and Ito's palette, which colour-blind readers can tell apart.
fn colour(setup: Setup) -> RGBColor {
    match (setup.product, setup.alternative) {
        (Product::Anabranch, false) => RGBColor(0x00, 0x72, 0xB2),
        (Product::Anabranch, true) => RGBColor(0x56, 0xB4, 0xE9),
        (Product::Baseline, false) => RGBColor(0x33, 0x22, 0x88),
        (Product::Baseline, true) => RGBColor(0x99, 0x88, 0xDD),
        (Product::Surrealmx, false) => RGBColor(0xD5, 0x5E, 0x00),
        (Product::Surrealmx, true) => RGBColor(0xE6, 0x9F, 0x00),
        (Product::Lmdb, _) => RGBColor(0x00, 0x9E, 0x73),
        (Product::Fjall, _) => RGBColor(0xCC, 0x79, 0xA7),
        (Product::Redb, _) => RGBColor(0x8C, 0x6D, 0x31),
        #[cfg(feature = "rocksdb")]
        (Product::Rocksdb, _) => INK,
        (Product::Mutex, _) => RGBColor(0xBB, 0xBB, 0xBB),
        (Product::Dashmap, _) => RGBColor(0x80, 0x80, 0x80),
    }
}

/// 2500000 as "2.5M".
fn abbreviated(rate: f64) -> String {
    let (scaled, suffix) = match rate {
        999_500.0.. => (rate / 1e6, "M"),
        999.5.. => (rate / 1e3, "k"),
        _ => (rate, ""),
    };
    let decimals = usize::from(scaled < 100.0);
    format!("{}{suffix}", format!("{scaled:.decimals$}").trim_end_matches(".0"))
}

fn font(size: u32, colour: &RGBColor, align: HPos) -> TextStyle<'static> {
    let mut style = TextStyle::from(("sans-serif", size).into_font());
    style.color = colour.to_backend_color();
    style.pos(Pos::new(align, VPos::Center))
}

/// Draws a heading and, below it, a grid of panels of `size` pixels each.
fn sheet<T>(
    [title, subtitle]: [&str; 2],
    panels: &[Panel<T>],
    columns: usize,
    size: (u32, u32),
    draw: impl Fn(&Area<'_>, &Panel<T>) -> Result<()>,
) -> Result<String> {
    let rows = panels.len().div_ceil(columns);
    let canvas = (size.0 * columns as u32, HEADING_PX + size.1 * rows as u32);
    let mut svg = String::new();
    {
        let root = SVGBackend::with_string(&mut svg, canvas).into_drawing_area();
        root.fill(&WHITE)?;
        root.draw_text(title, &font(22, &INK, HPos::Left), (16, 22))?;
        root.draw_text(subtitle, &font(15, &MUTED, HPos::Left), (16, 46))?;
        let areas = root.margin(HEADING_PX, 0, 0, 0).split_evenly((rows, columns));
        for (area, panel) in areas.iter().zip(panels) {
            area.draw_text(&panel.title, &font(17, &INK, HPos::Left), (16, 14))?;
            draw(&area.margin(32, 0, 0, 0), panel)?;
        }
        root.present()?;
    }
    Ok(svg)
}

/// Rates against thread counts, on one logarithmic scale, with whiskers for the range.
pub fn lines(heading: [&str; 2], threads: &[u16], panels: &[Panel<Vec<Figure>>]) -> Result<String> {
    let figures = || panels.iter().flat_map(|panel| &panel.entries).flat_map(|entry| &entry.1);
    let low = figures().map(|figure| figure.min).fold(f64::MAX, f64::min).max(1.0);
    let high = figures().map(|figure| figure.max).fold(low, f64::max);
    let scale = 10_f64.powf(low.log10().floor())..high * 1.5;
    let legend_rows =
        panels.iter().map(|panel| panel.entries.len().div_ceil(2) as u32).fold(4, u32::max);
    let width = if panels.len() == 1 { 720 } else { 540 };
    sheet(heading, panels, panels.len(), (width, 348 + 18 * legend_rows), |area, panel| {
        let (plot, legend) = area.split_vertically(310);
        let last = threads.len() as f64 - 1.0;
        let mut chart = ChartBuilder::on(&plot)
            .margin_right(20)
            .x_label_area_size(42)
            .y_label_area_size(60)
            .build_cartesian_2d(-0.3..last + 0.3, scale.clone().log_scale())?;
        let thread_label = |x: &f64| match threads.get(x.round() as usize) {
            Some(count) if (x - x.round()).abs() < 1e-6 => count.to_string(),
            _ => String::new(),
        };
        chart
            .configure_mesh()
            .disable_x_mesh()
            .x_labels(threads.len() + 1)
            .x_label_formatter(&thread_label)
            .y_label_formatter(&|rate| abbreviated(*rate))
            .x_desc("threads")
            .label_style(("sans-serif", 15))
            .light_line_style(BLACK.mix(0.05))
            .draw()?;
        for (at, (setup, figures)) in panel.entries.iter().enumerate() {
            let colour = colour(*setup);
            let line = colour.stroke_width(if setup.product == Product::Anabranch { 3 } else { 2 });
            let points = || figures.iter().enumerate().map(|(x, figure)| (x as f64, figure));
            chart.draw_series(LineSeries::new(points().map(|(x, f)| (x, f.median)), line))?;
            chart.draw_series(
                points().map(|(x, f)| Circle::new((x, f.median), 3, colour.filled())),
            )?;
            chart.draw_series(
                points().map(|(x, f)| PathElement::new([(x, f.min), (x, f.max)], colour)),
            )?;
            let (x, y) = (60 + 230 * (at as i32 % 2), 20 + 18 * (at as i32 / 2));
            legend.draw(&PathElement::new([(x, y), (x + 22, y)], line))?;
            legend.draw_text(setup.name, &font(15, &INK, HPos::Left), (x + 28, y))?;
        }
        Ok(())
    })
}

/// One labelled bar for each product, on a linear scale of each panel's own.
pub fn bars(heading: [&str; 2], panels: &[Panel<f64>]) -> Result<String> {
    const ROW_PX: i32 = 22;
    const LEFT_PX: i32 = 96;
    const LONGEST_PX: f64 = 280.0;
    let rows = panels.iter().map(|panel| panel.entries.len()).max().unwrap_or(0) as u32;
    sheet(heading, panels, 2, (440, 44 + rows * ROW_PX as u32), |area, panel| {
        let fastest = panel.entries.iter().map(|entry| entry.1).fold(1.0, f64::max);
        for (row, &(setup, rate)) in panel.entries.iter().enumerate() {
            let y = ROW_PX * row as i32 + 9;
            let end = LEFT_PX + (LONGEST_PX * rate / fastest).ceil() as i32;
            let fill =
                if setup.product.is_peer() { RGBColor(0xB0, 0xB7, 0xBF) } else { colour(setup) };
            area.draw_text(setup.product.label(), &font(15, &INK, HPos::Right), (LEFT_PX - 8, y))?;
            area.draw(&Rectangle::new([(LEFT_PX, y - 8), (end, y + 8)], fill.filled()))?;
            area.draw_text(&abbreviated(rate), &font(15, &INK, HPos::Left), (end + 6, y))?;
        }
        Ok(())
    })
}
