//! What `smartctl --json` says of a disk, and the verdict on that. Pure.

use serde::{Deserialize, Serialize};
use serde_json::Value;

/// So many reallocated sectors show a disk that keeps losing more.
const MANY_REALLOCATED: u64 = 100;
/// The bit of NVMe's critical warning that is about heat alone.
const TOO_HOT: u64 = 2;
const HEAT: &str = "it is too hot";

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Good,
    Warning,
    Failing,
    #[default]
    #[serde(other)]
    Unknown,
}

/// A physical disk.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Drive {
    pub device: String,
    pub model: Option<String>,
    pub serial: Option<String>,
    /// In degrees Celsius.
    pub temperature: Option<i64>,
    pub health: Verdict,
    /// The same by SMART alone, without the blocks that gfrfs has found bad.
    pub smart: Verdict,
    /// Why it is not good.
    pub findings: Vec<String>,
}

impl Verdict {
    pub fn name(self) -> &'static str {
        match self {
            Verdict::Good => "good",
            Verdict::Warning => "warning",
            Verdict::Failing => "failing",
            Verdict::Unknown => "unknown",
        }
    }

    /// 0 unless something is wrong.
    pub fn severity(self) -> u8 {
        if self == Verdict::Unknown { 0 } else { self as u8 }
    }
}

/// The count in an ATA attribute. Vendors pack other things above its low 16 bits, and SSDs use these numbers
/// for other attributes.
fn ata_count(report: &Value, id: u64, word: &str) -> u64 {
    let table = report["ata_smart_attributes"]["table"].as_array().into_iter().flatten();
    let mut rows = table
        .filter(|row| row["id"] == id && row["name"].as_str().is_none_or(|it| it.contains(word)));
    rows.next().and_then(|row| row["raw"]["value"].as_u64()).map_or(0, |raw| raw & 0xffff)
}

impl Drive {
    /// Its device, model and serial, as far as they are known.
    pub fn name(&self) -> String {
        let serial = self.serial.as_ref().map(|it| format!("serial {it}"));
        let parts = [&self.device].into_iter().chain(&self.model).chain(&serial);
        Vec::from_iter(parts.map(String::as_str)).join(", ")
    }

    fn find(&mut self, verdict: Verdict, finding: String) {
        if verdict.severity() > self.health.severity() {
            self.health = verdict;
        }
        self.findings.push(finding);
    }

    /// Beside any sign of wear, the blocks that gfrfs has found bad make it failing.
    pub fn count_bad_blocks(&mut self, count: u64) {
        if count > 0 {
            let is_worn = self.findings.iter().any(|it| it != HEAT);
            let verdict = if is_worn { Verdict::Failing } else { Verdict::Warning };
            self.find(verdict, format!("{count} bad or missing blocks"));
        }
    }

    /// Leaves only its name.
    pub(super) fn forget_health(&mut self) {
        (self.health, self.smart, self.findings, self.temperature) = Default::default();
    }

    /// Takes in a report, and says whether it tells of the disk's health. That of a sleeping one does not.
    pub(super) fn read(&mut self, report: &Value) -> bool {
        let text = |key: &str| {
            report[key].as_str().map(|it| it.trim().to_owned()).filter(|it| !it.is_empty())
        };
        self.model = text("model_name").or(text("scsi_model_name")).or(self.model.take());
        self.serial = text("serial_number").or(self.serial.take());
        let (passed, nvme) = (
            report["smart_status"]["passed"].as_bool(),
            &report["nvme_smart_health_information_log"],
        );
        if passed.is_none() && nvme.is_null() && report["ata_smart_attributes"].is_null() {
            return false;
        }
        (self.health, self.findings) = (Verdict::Good, Vec::new());
        self.temperature = report["temperature"]["current"].as_i64();
        let number = |value: &Value| value.as_u64().unwrap_or(0);
        let warning = number(&nvme["critical_warning"]);
        let reallocated = ata_count(report, 5, "Realloc")
            .max(ata_count(report, 5, "Retired"))
            .max(number(&report["scsi_grown_defect_list"]));
        // Some SSDs count pending ECC here under another name, which comes and goes in a sound one.
        let pending = ata_count(report, 197, "Pending_Sector")
            .max(number(&report["scsi_pending_defects"]["count"]));
        let uncorrected = ["read", "write", "verify"].map(|kind| {
            number(&report["scsi_error_counter_log"][kind]["total_uncorrected_errors"])
        });
        let past = [ata_count(report, 187, "Uncorr"), number(&nvme["media_errors"])];
        let counts = [
            (reallocated, "reallocated sectors", reallocated >= MANY_REALLOCATED),
            (pending, "pending sectors", true),
            (ata_count(report, 198, "Uncorr"), "uncorrectable sectors", true),
            (
                uncorrected.into_iter().chain(past).fold(0, u64::saturating_add),
                "media errors",
                false,
            ),
        ];
        for (count, what, is_grave) in counts.into_iter().filter(|it| it.0 > 0) {
            self.find(
                if is_grave { Verdict::Failing } else { Verdict::Warning },
                format!("{count} {what}"),
            );
        }
        if warning == TOO_HOT {
            self.find(Verdict::Warning, HEAT.into());
        } else if warning != 0 {
            self.find(Verdict::Failing, format!("critical warning {warning:#04x}"));
        } else if passed == Some(false) {
            self.find(Verdict::Failing, "its self-assessment has failed".into());
        }
        let spare = nvme["available_spare"].as_u64();
        if let Some(spare) =
            spare.filter(|&spare| spare < number(&nvme["available_spare_threshold"]))
        {
            self.find(Verdict::Failing, format!("{spare}% of its spare blocks are left"));
        }
        self.smart = self.health;
        true
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn verdict(report: Value) -> Verdict {
        let mut drive = Drive::default();
        drive.read(&report);
        drive.health
    }

    #[test]
    fn only_real_counts_raise_an_alarm() {
        let ata = |id: u64, name: &str, raw: u64| {
            let row = json!({"id": id, "name": name, "raw": {"value": raw}});
            verdict(
                json!({"smart_status": {"passed": true}, "ata_smart_attributes": {"table": [row]}}),
            )
        };
        assert_eq!(ata(1, "Raw_Read_Error_Rate", 178_000_000), Verdict::Good);
        assert_eq!(ata(5, "Reallocated_Sector_Ct", 2000 << 32), Verdict::Good);
        assert_eq!(ata(198, "Host_Reads_GiB", 5000), Verdict::Good);
        assert_eq!(ata(5, "Reallocated_Sector_Ct", 8), Verdict::Warning);
        assert_eq!(ata(5, "Reallocated_Sector_Ct", 800), Verdict::Failing);
        assert_eq!(ata(197, "Current_Pending_Sector", 1), Verdict::Failing);
        assert_eq!(ata(197, "Current_Pending_ECC_Cnt", 1), Verdict::Good);
        assert_eq!(ata(5, "Retired_Block_Count", 900), Verdict::Failing);
        assert_eq!(ata(187, "Reported_Uncorrect", 400), Verdict::Warning);
        let sas =
            |key: &str, log: Value| verdict(json!({"smart_status": {"passed": true}, key: log}));
        assert_eq!(sas("scsi_pending_defects", json!({"count": 40})), Verdict::Failing);
        let errors = json!({"read": {"total_uncorrected_errors": 120}});
        assert_eq!(sas("scsi_error_counter_log", errors), Verdict::Warning);
        let nvme = |log: Value| verdict(json!({"nvme_smart_health_information_log": log}));
        assert_eq!(nvme(json!({"critical_warning": 2})), Verdict::Warning);
        assert_eq!(nvme(json!({"critical_warning": 4})), Verdict::Failing);
        assert_eq!(
            nvme(json!({"available_spare": 4, "available_spare_threshold": 10})),
            Verdict::Failing
        );
        assert_eq!(verdict(json!({"smart_status": {"passed": false}})), Verdict::Failing);
        assert_eq!(verdict(json!({"smartctl": {"exit_status": 2}})), Verdict::Unknown);
    }

    #[test]
    fn bad_blocks_make_a_worn_disk_failing_but_not_a_hot_one() {
        for (log, expected) in
            [("media_errors", Verdict::Failing), ("critical_warning", Verdict::Warning)]
        {
            let mut drive = Drive::default();
            drive.read(&json!({"nvme_smart_health_information_log": {log: 2}}));
            drive.count_bad_blocks(1);
            assert_eq!((drive.smart, drive.health), (Verdict::Warning, expected));
        }
    }
}
