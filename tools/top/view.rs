//! One frame of `cmfs top`, as lines of text.

use crate::admission::WARNINGS;
use crate::control::word;
use crate::tools::columns::{self, UserNames, ago, counted, head, percent, share, tail};
use crate::units::Direction;
use crate::volume::status::{Class, DiskState, DiskStatus, Health, Power, Status, StreamStatus};
use ratatui::style::{Color, Stylize};
use ratatui::text::{Line, Span};
use std::cmp::Reverse;
use std::collections::VecDeque;

const HISTORY: usize = 512;
const HISTORY_ROWS: usize = 3;
const EIGHTHS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
const BAR_WIDTH: usize = 10;
/// The cells of a row that are not its name.
const DISK_COLUMNS: usize = 56;
const STREAM_COLUMNS: usize = 54;
const PROGRAM_WIDTH: usize = 9;
const MIN_NAME_WIDTH: usize = 8;
const ORDERS: [&str; 4] = ["class", "buffer", "rate", "file"];

pub struct View {
    status: Status,
    /// Reserved load, oldest first.
    history: VecDeque<f64>,
    users: UserNames,
    order: usize,
    first_row: usize,
    rows: usize,
}

impl View {
    pub fn new(status: Status) -> View {
        let history = VecDeque::from([status.load]);
        View { status, history, users: UserNames::default(), order: 0, first_row: 0, rows: 0 }
    }

    pub fn update(&mut self, status: Status) {
        if self.history.len() == HISTORY {
            self.history.pop_front();
        }
        self.history.push_back(status.load);
        self.status = status;
    }

    pub fn next_order(&mut self) {
        (self.order, self.first_row) = ((self.order + 1) % ORDERS.len(), 0);
    }

    pub fn scroll(&mut self, rows: isize) {
        self.first_row = self.first_row.saturating_add_signed(rows);
    }

    pub fn page(&self) -> isize {
        self.rows as isize
    }

    /// With no height, every disk and stream is listed, and there is no history and no help.
    pub fn lines(&mut self, width: usize, height: Option<usize>) -> Vec<Line<'static>> {
        let mut lines = self.summary();
        if height.is_some() {
            lines.extend(self.history(width));
        }
        lines.extend(self.disks(width, height.map_or(usize::MAX, |height| (height / 4).max(2))));
        let notices = self.notices(width);
        let total = self.status.streams.len();
        self.rows = height.map_or(total, |height| height.saturating_sub(lines.len() + notices.len() + 2));
        self.first_row = self.first_row.min(total.saturating_sub(self.rows));
        lines.extend(self.streams(width));
        if let Some(height) = height {
            lines.resize(height.saturating_sub(notices.len() + 1).max(lines.len()), Line::default());
        }
        lines.extend(notices);
        if height.is_some() {
            let (first, last) = (total.min(self.first_row + 1), total.min(self.first_row + self.rows));
            let order = ORDERS[self.order];
            lines.push(
                format!("q quit   s order: {order}   ↑↓ scroll: {first}-{last} of {total}").dim().into(),
            );
        }
        lines
    }

    fn summary(&self) -> Vec<Line<'static>> {
        let Status { cache, counters, space, .. } = &self.status;
        let colour = if self.status.health == Health::Healthy { Color::Green } else { Color::Red };
        let running = self.status.streams.iter().filter(|stream| columns::is_running(stream)).count();
        let mut lines = vec![
            Line::from(vec![
                format!("{}  ", columns::pool_name(&self.status)).bold(),
                word(self.status.health).fg(colour),
                format!(
                    "  {} free of {}  cache {} of {}",
                    space.available, space.total, cache.used, cache.budget
                )
                .into(),
            ]),
            Line::from(vec![
                format!("load {}", percent(self.status.load)).fg(load_colour(self.status.load)),
                format!(
                    "  {}  {} refused  {}  {}",
                    counted(running as u64, "stream"),
                    counters.refused,
                    counted(counters.late_reads, "late read"),
                    counted(counters.late_writes, "late write"),
                )
                .into(),
            ]),
            format!("room for {}", columns::room(&self.status)).into(),
        ];
        let width = self.status.width.map(|width| format!("width {width}"));
        let parts = Vec::from_iter(width.into_iter().chain(columns::sleep(&self.status)));
        lines.extend((!parts.is_empty()).then(|| parts.join("  ").into()));
        lines.extend(self.status.flash.iter().map(|flash| {
            let writes = columns::flash_writes(flash);
            format!("flash {} free  {} to drain  {writes}", flash.free, flash.undrained).into()
        }));
        lines
    }

    fn history(&self, width: usize) -> Vec<Line<'static>> {
        let cells = width.saturating_sub(6);
        let shown = self.history.iter().skip(self.history.len().saturating_sub(cells));
        let row = |(axis, level): (&str, usize)| {
            let cell = |&load: &f64| {
                let eighths = (load * (HISTORY_ROWS * 8) as f64).ceil().max(1.0) as usize;
                EIGHTHS[eighths.saturating_sub(level * 8).min(8)].to_string().fg(load_colour(load))
            };
            let margin = format!("{axis:>4} │{:1$}", "", cells.saturating_sub(self.history.len()));
            std::iter::once(margin.dim()).chain(shown.clone().map(cell)).collect()
        };
        ["100%", "load", "0%"].into_iter().zip((0..HISTORY_ROWS).rev()).map(row).collect()
    }

    fn disks(&self, width: usize, most: usize) -> Vec<Line<'static>> {
        let name_width = width.saturating_sub(DISK_COLUMNS).max(MIN_NAME_WIDTH);
        let titles =
            format!("ID {:name_width$} STATE   BUSY            QUEUE   SERVICE  USED ERRORS", "DISK");
        let mut disks: Vec<&DiskStatus> = self.status.disks.iter().collect();
        let hidden = if disks.len() > most { disks.len() + 1 - most } else { 0 };
        if hidden > 0 {
            disks.sort_by_key(|disk| (disk.state == DiskState::Online, Reverse((disk.load * 100.0) as u32)));
            disks.truncate(most - 1);
        }
        let row = |disk: &DiskStatus| {
            let filled = ((disk.load * BAR_WIDTH as f64).round() as usize).min(BAR_WIDTH);
            let line = Line::from(format!(
                "{:>2} {} {:7} {:>4} {}{} {:>5} {:>6.1} ms {:>5} {:>6}",
                disk.id.0,
                tail(&disk.name, name_width),
                columns::disk_state(disk),
                percent(disk.load),
                "█".repeat(filled),
                "·".repeat(BAR_WIDTH - filled),
                disk.queued,
                disk.service_ms,
                share(disk.used, disk.size),
                disk.io_errors.saturating_add(disk.checksum_errors),
            ));
            match (disk.state, disk.power) {
                (DiskState::Online, Power::Asleep) => line.dim(),
                (DiskState::Online, _) => line,
                _ => line.red(),
            }
        };
        let rest =
            (hidden > 0).then(|| format!("   and {hidden} more; `cmfs status` lists them all").dim().into());
        std::iter::once(heading(&titles, width)).chain(disks.into_iter().map(row)).chain(rest).collect()
    }

    fn streams(&mut self, width: usize) -> Vec<Line<'static>> {
        let has_names = self.status.streams.iter().any(|stream| stream.viewer.is_some());
        let (who, who_width) =
            if has_names { ("VIEWER", (width / 5).max(PROGRAM_WIDTH)) } else { ("PROGRAM", PROGRAM_WIDTH) };
        let file_width =
            (width + PROGRAM_WIDTH).saturating_sub(STREAM_COLUMNS + who_width).max(MIN_NAME_WIDTH);
        let mut streams: Vec<&StreamStatus> = self.status.streams.iter().collect();
        streams.sort_by_key(|stream| (&stream.file, stream.pid));
        match ORDERS[self.order] {
            "class" => streams.sort_by_key(|stream| (stream.class != Class::Postponed, stream.class as u8)),
            "buffer" => streams.sort_by(|a, b| a.buffered_s.total_cmp(&b.buffered_s)),
            "rate" => streams.sort_by_key(|stream| Reverse(stream.rate)),
            _ => {}
        }
        let titles =
            format!("{who:who_width$} USER     {:file_width$} CLASS      MBIT/S BUFFER FROM LATE", "FILE");
        let row = |stream: &StreamStatus| {
            let known = |figure: String| if stream.rate.0 == 0 { "-".into() } else { figure };
            let line = Line::from(format!(
                "{} {} {} {:10} {:>6} {:>6} {:5} {:>3}",
                head(stream.viewer.as_ref().unwrap_or(&stream.program), who_width),
                head(self.users.of(stream.uid), 8),
                tail(&stream.file, file_width),
                word(stream.class),
                known(format!("{:.1}", stream.rate.as_f64() * 8e-6)),
                known(format!("{:.1$}s", stream.buffered_s, usize::from(stream.buffered_s < 100.0))),
                match stream.direction {
                    Direction::Write => "write",
                    Direction::Read if stream.from_cache => "cache",
                    Direction::Read => "disk",
                },
                stream.late_reads,
            ));
            match stream.class {
                Class::Postponed => line.red(),
                _ if stream.behind => line.red(),
                _ if stream.late_reads > 0 => line.yellow(),
                Class::Guaranteed | Class::Stream => line,
                _ => line.dim(),
            }
        };
        let rows = streams.into_iter().skip(self.first_row).take(self.rows).map(row);
        std::iter::once(heading(&titles, width)).chain(rows).collect()
    }

    fn notices(&self, width: usize) -> Vec<Line<'static>> {
        let problem = self.status.problems.first().map(|problem| head(problem, width).red());
        let job = self.status.jobs.iter().find(|job| !job.finished).map(|job| Span::from(columns::job(job)));
        let refusal = self.status.refusals.last().map(|refusal| {
            let (when, program, short) = (ago(refusal.seconds_ago), &refusal.program, &refusal.short);
            let start = format!("refused {when}, short of {short}: {program} ");
            let file = tail(&refusal.file, width.saturating_sub(Span::raw(&start).width()));
            (start + &file).yellow()
        });
        [problem, job, refusal].into_iter().flatten().map(Line::from).collect()
    }
}

fn heading(titles: &str, width: usize) -> Line<'static> {
    Line::from(format!("{titles:width$}")).reversed()
}

fn load_colour(load: f64) -> Color {
    [Color::Green, Color::Yellow, Color::Red][WARNINGS.iter().filter(|&&level| load >= level).count()]
}
