//! The vectors of single units, on their way from Python's arrays into the SDK's sums.

use std::collections::BTreeMap;
use std::iter::zip;

use keyfold_sdk::{BoxError, GradientSum, Metrics, UnitSum};

/// The gradients and metrics of several units. Each array has one row for each unit.
pub(crate) struct GradientBatch {
    pub units: usize,
    pub tensors: BTreeMap<String, Vec<f32>>,
    pub metrics: BTreeMap<String, Vec<f64>>,
}

/// The sparse vectors of a site's units. The entries of unit k end before the index `ends[k]`.
pub(crate) struct SparseUnits {
    pub ends: Vec<u64>,
    pub indices: Vec<u64>,
    pub values: Vec<f64>,
}

impl GradientBatch {
    pub(crate) fn add_to(&self, sum: &mut GradientSum) -> Result<(), BoxError> {
        for unit in 0..self.units {
            let gradient = self.tensors.iter().map(|(name, rows)| {
                let length = rows.len() / self.units;
                (name.as_str(), &rows[unit * length..][..length])
            });
            let metric =
                |(name, values): (&String, &Vec<f64>)| Some((name.clone(), *values.get(unit)?));
            sum.add(gradient, &Metrics::from_iter(self.metrics.iter().filter_map(metric)))?;
        }
        Ok(())
    }
}

impl SparseUnits {
    pub(crate) fn add_to(&self, sum: &mut UnitSum) -> Result<(), BoxError> {
        let (mut entries, mut start) = (Vec::new(), 0);
        for &end in &self.ends {
            let range = start as usize..end as usize;
            let unit = self.indices.get(range.clone()).zip(self.values.get(range));
            let (indices, values) = unit.ok_or("the units' entries are out of order")?;
            entries.clear();
            entries.extend(zip(indices, values).map(|(&index, &value)| (index as usize, value)));
            sum.add_sparse(&mut entries)?;
            start = end;
        }
        Ok(())
    }
}
