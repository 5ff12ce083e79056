//! The simplex method, for the small linear program that gives a pool's capacity.

const EPSILON: f64 = 1e-11;

/// Degenerate steps could cycle. Every step is feasible, so stopping early is safe.
const MAX_STEPS: usize = 1000;

/// The `x >= 0` with the most `gains · x`, such that for each row, the sum over the columns of
/// `cost(row, column) * x[column]` is at most `limits[row]`. No limit may be negative.
pub(super) fn maximize(
    gains: &[f64],
    limits: &[f64],
    cost: impl Fn(usize, usize) -> f64,
) -> Vec<f64> {
    let rows = limits.len();
    let columns = gains.len();
    // Each row ends in its limit, and the last row holds the negated gains.
    let stride = columns + 1;
    let mut table = Vec::with_capacity((rows + 1) * stride);
    for (row, &limit) in limits.iter().enumerate() {
        table.extend((0..columns).map(|column| cost(row, column)));
        table.push(limit);
    }
    table.extend(gains.iter().map(|gain| -gain));
    table.push(0.0);

    // The variable that each row and each column stands for. `None` is a slack.
    let mut of_row = vec![None; rows];
    let mut of_column: Vec<_> = (0..columns).map(Some).collect();
    for _ in 0..MAX_STEPS {
        let at = |row: usize, column: usize| table[row * stride + column];
        let gaining = (0..columns).filter(|&column| at(rows, column) < -EPSILON);
        let Some(column) = gaining.min_by(|&a, &b| at(rows, a).total_cmp(&at(rows, b))) else {
            break;
        };
        let ratio = |row| at(row, columns).max(0.0) / at(row, column);
        let binding = (0..rows).filter(|&row| at(row, column) > EPSILON);
        let Some(row) = binding.min_by(|&a, &b| ratio(a).total_cmp(&ratio(b))) else { break };
        pivot(&mut table, stride, row, column);
        std::mem::swap(&mut of_row[row], &mut of_column[column]);
    }

    let mut x = vec![0.0; columns];
    for (row, variable) in of_row.into_iter().enumerate() {
        if let Some(variable) = variable {
            x[variable] = table[row * stride + columns].max(0.0);
        }
    }
    x
}

fn pivot(table: &mut [f64], stride: usize, row: usize, column: usize) {
    let (before, rest) = table.split_at_mut(row * stride);
    let (own, after) = rest.split_at_mut(stride);
    let divisor = std::mem::replace(&mut own[column], 1.0);
    for entry in own.iter_mut() {
        *entry /= divisor;
    }
    for other in before.chunks_mut(stride).chain(after.chunks_mut(stride)) {
        let factor = std::mem::take(&mut other[column]);
        for (entry, own) in other.iter_mut().zip(&*own) {
            *entry -= factor * own;
        }
    }
}
