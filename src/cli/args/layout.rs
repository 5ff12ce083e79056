//! The arguments that describe a layout, and what is picked for those left out.

use std::io::Write;

use clap::ValueEnum;

use super::usage::Usage;
use crate::code::{Code, obstacle};
use crate::scheme::{Layout, LayoutError, Point, Scheme};

const DEFAULT_NODES: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum SchemeArg {
    /// Families inside groups of nodes (the default)
    #[value(aliases = ["familyplus", "family_plus", "family+"])]
    FamilyPlus,
    /// Families across all nodes
    Family,
    /// Any D nodes: a baseline that only `plan` takes
    Blind,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum PointArg {
    /// mbr while there is room, and msr as the pool fills (the default of a new pool)
    Auto,
    /// The quickest rebuilds (the default of a fixed layout)
    Mbr,
    /// The most room
    Msr,
}

impl From<Point> for PointArg {
    fn from(point: Point) -> PointArg {
        if point == Point::Mbr { PointArg::Mbr } else { PointArg::Msr }
    }
}

#[derive(clap::Args, Clone, Debug, Default)]
pub struct LayoutArgs {
    /// Fix the layout at N nodes. A volume may have more
    #[arg(short, help_heading = "Fixed layout (rarely needed)")]
    pub n: Option<usize>,
    /// Any K nodes hold all data, so N-K may be lost
    #[arg(short, help_heading = "Fixed layout (rarely needed)")]
    pub k: Option<usize>,
    /// A lost node is rebuilt from D helpers
    #[arg(short, help_heading = "Fixed layout (rarely needed)")]
    pub d: Option<usize>,
    /// How helpers are chosen
    #[arg(long, help_heading = "Fixed layout (rarely needed)", ignore_case = true)]
    pub scheme: Option<SchemeArg>,
    /// The sizes of family-plus's groups, such as 8,6,5. A repair stays inside one
    #[arg(long, help_heading = "Fixed layout (rarely needed)", value_delimiter = ',', value_name = "SIZES",
        value_parser = |size: &str| size.trim().parse::<usize>())]
    pub groups: Option<Vec<usize>>,
    /// Quick rebuilds, the most room, or each in its time
    #[arg(long, ignore_case = true)]
    pub point: Option<PointArg>,
}

impl LayoutArgs {
    /// The one point that they name, if they do.
    pub fn one_point(&self) -> Option<Point> {
        match self.point? {
            PointArg::Auto => None,
            PointArg::Mbr => Some(Point::Mbr),
            PointArg::Msr => Some(Point::Msr),
        }
    }

    pub fn is_auto(&self) -> bool {
        self.point == Some(PointArg::Auto)
    }

    pub fn is_empty(&self) -> bool {
        !self.fixes_the_layout() && self.point.is_none()
    }

    /// Whether they say more than a pool takes.
    pub fn fixes_the_layout(&self) -> bool {
        self.n.or(self.k).or(self.d).is_some() || self.scheme.is_some() || self.groups.is_some()
    }

    /// The nodes of the layout, if they say.
    pub fn width(&self) -> Option<usize> {
        self.n.or(self.groups.iter().flatten().copied().reduce(usize::saturating_add))
    }

    /// How many nodes a volume gets where none is named.
    pub fn nodes(&self) -> usize {
        self.width().unwrap_or(DEFAULT_NODES)
    }

    /// The layout that the arguments ask for, which has a code. `nodes` is the number of nodes named
    /// on the command line, and `base` the present layout of a volume that is being reshaped.
    pub fn resolve(&self, nodes: Option<usize>, base: Option<&Layout>) -> anyhow::Result<Layout> {
        if self.scheme == Some(SchemeArg::Blind) {
            let hint = "blind repair is only a baseline for `gfrfs plan`; use --scheme family-plus";
            return Err(Usage(hint.into()).into());
        }
        let layout = self.complete(nodes, base)?;
        Code::check(&layout).map_err(|error| Usage(error.to_string()))?;
        self.announce(&layout, base);
        Ok(layout)
    }

    /// Says on standard error what was picked, if anything was.
    pub fn announce(&self, layout: &Layout, base: Option<&Layout>) {
        let kept = base.is_some_and(|base| base.n() == layout.n());
        if !kept && (self.k.is_none() || self.d.is_none()) {
            let n = layout.n();
            let survives = layout.survives();
            // Nobody is left to tell if standard error is closed.
            let _ = writeln!(
                std::io::stderr(),
                "Picked the layout {layout}, which survives losing any {survives} of its {n} nodes."
            );
        }
    }

    /// Fills in what was left out. The layout is valid, but may be too large to build.
    pub fn complete(&self, nodes: Option<usize>, base: Option<&Layout>) -> Result<Layout, Usage> {
        let n = self.width().or(nodes).or(base.map(Layout::n)).unwrap_or(DEFAULT_NODES);
        if let Some(nodes) = nodes.filter(|&nodes| n > nodes) {
            return Err(Usage(format!(
                "the layout needs {n} nodes, but there are {nodes} nodes; leave -n out or give {n} nodes"
            )));
        }
        self.for_nodes(n, base).map_err(|error| Usage(error.to_string()))
    }

    /// Blind repair has no groups, and in that it is like the family scheme.
    pub fn scheme(&self) -> Option<Scheme> {
        self.scheme.map(|scheme| match scheme {
            SchemeArg::FamilyPlus => Scheme::FamilyPlus,
            SchemeArg::Family | SchemeArg::Blind => Scheme::Family,
        })
    }

    fn for_nodes(&self, n: usize, base: Option<&Layout>) -> Result<Layout, LayoutError> {
        let usual = Layout::for_nodes(n)?;
        let scheme = self.scheme().or(base.map(Layout::scheme)).unwrap_or(usual.scheme());
        let point = self.one_point().or(base.map(Layout::point)).unwrap_or(usual.point());
        let kept = base.filter(|base| base.n() == n);
        let as_tolerant = base.map(|base| n.saturating_sub(base.n() - base.k()).max(1));
        let k = self.k.or(as_tolerant).unwrap_or(usual.k());
        let with = |d, groups| Layout::new(n, k, d, scheme, groups, point);

        if let Some(d) = self.d.or(kept.map(Layout::d)) {
            let same = kept.filter(|b| (b.d(), b.scheme(), b.point()) == (d, scheme, point));
            return with(d, self.groups.clone().or(same.map(|base| base.groups().to_vec())));
        }
        match (point, &self.groups) {
            (Point::Mbr, None) => Layout::without_dashes(n, k, scheme),
            (Point::Mbr, Some(groups)) => {
                let most = groups.iter().min().map_or(1, |size| size.saturating_sub(1).max(1));
                with(usual.d().min(most), self.groups.clone())
            }
            (Point::Msr, _) => {
                // More helpers send less in all. With d = k, which always fits, it is Reed-Solomon.
                let fits = |&d: &usize| with(d, None).is_ok_and(|l| obstacle(&l).is_none());
                with((1..n).rev().find(fits).unwrap_or(n - 1), self.groups.clone())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct Line {
        #[command(flatten)]
        layout: LayoutArgs,
    }

    fn parse(line: &str) -> LayoutArgs {
        Line::parse_from(["gfrfs"].into_iter().chain(line.split_whitespace())).layout
    }

    #[test]
    fn a_reshape_keeps_what_it_is_not_told_to_change() {
        for (base, line, nodes, expected) in [
            ("-k 6 -d 2 --groups 5,3", "", None, "(8,6,2) family-plus mbr in groups of 5,3"),
            ("-k 6 -d 2 --groups 5,3", "-k 5", None, "(8,5,2) family-plus mbr in groups of 5,3"),
            ("-k 6 -d 2 --groups 5,3", "-d 3", None, "(8,6,3) family-plus mbr"),
            ("-k 6 -d 2 --groups 5,3", "--scheme family", None, "(8,6,2) family mbr"),
            ("-n 6 -k 3 -d 3 --scheme family", "", Some(8), "(8,5,4) family mbr"),
            ("-n 6 -k 1 -d 1", "", Some(4), "(4,1,3) family-plus mbr"),
            ("--point msr", "", Some(8), "(8,6,7) family-plus msr"),
            ("", "-d 5 --point msr", Some(6), "(6,4,5) family-plus msr"),
        ] {
            let base = parse(base).resolve(None, None).unwrap();
            let layout = parse(line).resolve(nodes, Some(&base)).unwrap();
            assert_eq!(layout.to_string(), expected, "{base} with {line:?}");
        }
    }

    #[test]
    fn what_no_volume_can_have_is_a_usage_error() {
        for (line, nodes, cause) in [
            ("-n 6", Some(5), "there are 5 nodes"),
            ("", Some(1), "from 2 to 64"),
            ("--scheme blind", None, "only a baseline"),
            ("-n 20 -k 16 -d 19 --point msr", None, "(20,16,16) family-plus msr"),
        ] {
            let error = parse(line).resolve(nodes, None).unwrap_err();
            assert!(error.is::<Usage>() && error.to_string().contains(cause), "{line}: {error}");
        }
    }

    #[test]
    fn any_one_argument_is_not_empty() {
        assert!(parse("").is_empty());
        for line in ["-n 6", "-k 4", "-d 4", "--scheme family", "--groups 6", "--point mbr"] {
            assert!(!parse(line).is_empty(), "{line}");
        }
    }
}
