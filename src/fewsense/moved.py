"""Import paths that a release had, and where their contents are now. This table keeps them working."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# A module that was split lists every file that took a part of it.
MODULES = {
    "logs.columns": ["logs.timing.columns"],
    "logs.date_parts": ["logs.timing.date_parts"],
    "logs.delimited": ["logs.formats.delimited"],
    "logs.exports": ["logs.formats.exports"],
    "logs.exports.blocks": ["logs.formats.exports.blocks"],
    "logs.exports.campbell": ["logs.formats.exports.campbell"],
    "logs.exports.energyplus": ["logs.formats.exports.energyplus"],
    "logs.exports.epw": ["logs.formats.exports.epw"],
    "logs.exports.home_assistant": ["logs.formats.exports.home_assistant"],
    "logs.exports.influxdb": ["logs.formats.exports.influxdb"],
    "logs.exports.labview": ["logs.formats.exports.labview"],
    "logs.exports.ndbc": ["logs.formats.exports.ndbc"],
    "logs.exports.recorded": ["logs.formats.exports.recorded"],
    "logs.exports.surfrad": ["logs.formats.exports.surfrad"],
    "logs.exports.wincc": ["logs.formats.exports.wincc"],
    "logs.exports.wincc_trend": ["logs.formats.exports.wincc_trend"],
    "logs.extraction": ["logs.meaning.extraction"],
    "logs.files": ["logs.formats.files"],
    "logs.grid": ["logs.timing.grid"],
    "logs.header": ["logs.formats.header"],
    "logs.long_form": ["logs.meaning.long_form"],
    "logs.messages": ["logs.formats.messages"],
    "logs.missing_codes": ["logs.meaning.missing_codes"],
    "logs.not_sensors": ["logs.meaning.not_sensors"],
    "logs.numbers": ["logs.cells.numbers"],
    "logs.quality": ["logs.meaning.quality"],
    "logs.rows": ["logs.formats.rows"],
    "logs.series": ["logs.cells.series"],
    "logs.sources": ["logs.formats.sources"],
    "logs.stamps": ["logs.timing.stamps"],
    "logs.stations": ["logs.meaning.stations"],
    "logs.table": ["logs.cells.table"],
    "logs.times": ["logs.timing.times"],
    "logs.units": ["logs.meaning.units"],
    "logs.zones": ["logs.timing.zones"],
    "models.fitting": ["fitting.learn"],
    "models.learning": ["fitting"],
    "models.learning.dynamics": ["fitting.dynamics"],
    "models.learning.gaps": ["fitting.gaps"],
    "models.learning.intervals": ["fitting.intervals"],
    "models.learning.moments": ["fitting.moments"],
    "models.learning.patterns": ["fitting.patterns"],
    "models.learning.screening": ["fitting.screening"],
    "models.learning.search": ["fitting.search"],
    "models.learning.validation": ["fitting.validation", "retired"],
    "models.logs": ["logs"],
    "models.logs.columns": ["logs.timing.columns", "logs.meaning.long_form"],
    "models.logs.delimited": ["logs.formats.delimited"],
    "models.logs.grid": ["logs.timing.grid"],
    "models.logs.header": ["logs.formats.header"],
    "models.logs.log": ["logs.log"],
    "models.logs.numbers": ["logs.cells.numbers"],
    "models.logs.reader": ["logs.reader"],
    "models.logs.rows": ["logs.formats.rows"],
    "models.logs.sources": ["logs.formats.sources"],
    "models.logs.stamps": ["logs.timing.stamps"],
    "models.logs.table": ["logs.cells.table", "text"],
    "models.logs.timeline": ["logs.row_steps"],
    "models.logs.times": ["logs.timing.times"],
    "models.logs.zones": ["logs.timing.zones"],
    "monitoring.alarms": ["runtime.core.verdict.alarms"],
    "monitoring.bounds": ["runtime.core.checks.bounds"],
    "monitoring.filter_check": ["runtime.core.checks.filter_check"],
    "monitoring.history": ["runtime.watching.history"],
    "monitoring.levels": ["runtime.core.checks.level"],
    "monitoring.monitor": ["runtime.watching.monitor"],
    "monitoring.pace": ["runtime.core.verdict.pace"],
    "monitoring.pages": ["reports.pages"],
    "monitoring.plan_report": ["reports.plan_report"],
    "monitoring.replay": ["replay.session"],
    "monitoring.replay_csv": ["replay.estimates_file"],
    "monitoring.replay_report": ["reports.replay_report"],
    "monitoring.replay_scores": ["replay.scores"],
    "monitoring.residuals": ["runtime.core.checks.block", "runtime.core.checks.kalman_twin"],
    "monitoring.runtime": ["runtime.embedding"],
    "monitoring.shadow_check": ["runtime.core.checks.shadow_check"],
    "monitoring.signatures": ["runtime.core.checks.signatures"],
    "monitoring.suspects": ["runtime.core.checks.bias_check", "runtime.core.finding"],
    "monitoring.trust": ["runtime.core.verdict.trust", "runtime.watching.monitor"],
    "monitoring.web": ["monitoring"],
    "monitoring.web.metrics": ["monitoring.metrics"],
    "monitoring.web.overview": ["monitoring.overview"],
    "monitoring.web.series": ["monitoring.series"],
    "monitoring.web.server": ["monitoring.server"],
    "monitoring.web.table": ["monitoring.sensor_table"],
    "recording.device_clock": ["readings.habits.device_clock"],
    "recording.habits": ["readings.habits.rhythm"],
    "runtime.addresses": ["runtime.config.addresses"],
    "runtime.broker_settings": ["runtime.config.broker_settings"],
    "runtime.clocks": ["runtime.core.intake.clocks"],
    "runtime.config_file": ["runtime.config.config_file"],
    "runtime.core.alarm_rules": ["runtime.core.verdict.alarm_rules"],
    "runtime.core.alarms": ["runtime.core.verdict.alarms"],
    "runtime.core.carry_over": ["runtime.core.filter.carry_over"],
    "runtime.core.clocks": ["runtime.core.intake.clocks"],
    "runtime.core.delays": ["runtime.core.intake.delays"],
    "runtime.core.diagnosis": ["runtime.core.checks"],
    "runtime.core.diagnosis.bounds": ["runtime.core.checks.bounds"],
    "runtime.core.diagnosis.filter_check": ["runtime.core.checks.filter_check"],
    "runtime.core.diagnosis.findings": ["runtime.core.checks.diagnosis"],
    "runtime.core.diagnosis.levels": ["runtime.core.checks.level"],
    "runtime.core.diagnosis.lurches": ["runtime.core.checks.jump_check"],
    "runtime.core.diagnosis.residual_memory": ["runtime.core.checks.memory"],
    "runtime.core.diagnosis.residuals": ["runtime.core.checks.block", "runtime.core.checks.kalman_twin"],
    "runtime.core.diagnosis.shadow_check": ["runtime.core.checks.shadow_check"],
    "runtime.core.diagnosis.signatures": ["runtime.core.checks.signatures"],
    "runtime.core.diagnosis.suspects": ["runtime.core.checks.bias_check", "runtime.core.finding"],
    "runtime.core.drop_warnings": ["runtime.core.intake.drops"],
    "runtime.core.failover": ["runtime.core.verdict.failover"],
    "runtime.core.faults": ["runtime.core.finding"],
    "runtime.core.filing": ["runtime.core.intake.filing"],
    "runtime.core.frozen": ["runtime.core.checks.frozen_check"],
    "runtime.core.gate": ["runtime.core.filter.gate", "runtime.core.step"],
    "runtime.core.health": ["runtime.core.intake.health"],
    "runtime.core.held_values": ["runtime.core.intake.held_values"],
    "runtime.core.input_schedule": ["runtime.core.intake.input_schedule"],
    "runtime.core.late_readings": ["runtime.core.intake.late_readings"],
    "runtime.core.observed": ["runtime.core.filter.observed"],
    "runtime.core.off_beat": ["runtime.core.filter.off_beat"],
    "runtime.core.open_steps": ["runtime.core.intake.open_steps", "runtime.core.open_step"],
    "runtime.core.pace": ["runtime.core.verdict.pace"],
    "runtime.core.reading_counts": ["runtime.core.ledger"],
    "runtime.core.rewind": ["runtime.core.filter.timeline"],
    "runtime.core.roster": ["runtime.core.filter.roster"],
    "runtime.core.rotation": ["runtime.core.intake.rotation"],
    "runtime.core.sensor_status": ["runtime.core.intake.sensor_status"],
    "runtime.core.slopes": ["runtime.core.filter.slopes"],
    "runtime.core.trust": ["runtime.core.verdict.trust"],
    "runtime.core.vitals": ["runtime.core.verdict.vitals"],
    "runtime.core.waiting": ["runtime.core.intake.waiting"],
    "runtime.drops": ["runtime.core.intake.drops"],
    "runtime.engine": ["runtime.core.engine"],
    "runtime.event_log": ["runtime.watching.journal"],
    "runtime.events": ["runtime.event", "runtime.core.step"],
    "runtime.failover": ["runtime.core.verdict.failover"],
    "runtime.fields": ["readings.field_paths"],
    "runtime.gate": ["runtime.core.filter.gate", "runtime.core.step"],
    "runtime.health": ["runtime.core.intake.health"],
    "runtime.history": ["runtime.watching.history"],
    "runtime.home_assistant": ["runtime.outputs.home_assistant"],
    "runtime.inputs": ["runtime.core.intake.input_schedule"],
    "runtime.journal": ["runtime.watching.journal"],
    "runtime.ledger": ["runtime.core.ledger"],
    "runtime.lifecycle": ["runtime.host"],
    "runtime.link": ["runtime.mqtt.link"],
    "runtime.mailbox": ["runtime.mqtt.mailbox"],
    "runtime.monitor": ["runtime.watching.monitor"],
    "runtime.mqtt.batched_socket": ["runtime.mqtt.wire"],
    "runtime.mqtt.bounded_queue": ["runtime.mqtt.mailbox"],
    "runtime.mqtt.connection": ["runtime.mqtt.link"],
    "runtime.mqtt.credentials": ["runtime.mqtt.security"],
    "runtime.mqtt.delivery_loop": ["runtime.mqtt.pump"],
    "runtime.observer": ["runtime.watching.observers", "runtime.core.verdict.vitals"],
    "runtime.observers": ["runtime.watching.observers"],
    "runtime.own_topics": ["runtime.config.topics"],
    "runtime.payloads": ["readings.payloads.channel", "readings.payloads.documents", "readings.reasons"],
    "runtime.playback": ["replay.playback"],
    "runtime.pump": ["runtime.mqtt.pump"],
    "runtime.roster": ["runtime.core.filter.roster"],
    "runtime.route_table": ["runtime.config.routes"],
    "runtime.routes": ["runtime.routing.router", "runtime.config.routes"],
    "runtime.security": ["runtime.mqtt.security"],
    "runtime.settings": ["runtime.config.settings"],
    "runtime.shadow": ["runtime.core.shadow", "runtime.core.step"],
    "runtime.sparkplug_host": ["runtime.routing.sparkplug_host"],
    "runtime.stray_topics": ["runtime.routing.stray_topics"],
    "runtime.threads": ["runtime.side_loop"],
    "runtime.timeline": ["runtime.core.filter.timeline"],
    "runtime.topics": ["runtime.config.topics", "readings.topic_names"],
    "runtime.virtual": ["runtime.outputs.virtual_sensors"],
    "runtime.virtual_sensors": ["runtime.outputs.virtual_sensors"],
    "runtime.wire": ["runtime.mqtt.wire"],
    "selection.analysis.least_squares": ["selection.plans.least_squares"],
    "selection.analysis.riccati": ["estimators.riccati"],
    "selection.assembly": ["selection.plans.assembly"],
    "selection.assessment": ["selection.plans.assessment"],
    "selection.balancing": ["selection.methods.balancing"],
    "selection.certified": ["selection.methods.certified"],
    "selection.detectability": ["selection.analysis.detectability"],
    "selection.error_search": ["selection.searches.error_search"],
    "selection.figures": ["selection.plans.figures"],
    "selection.forecast": ["selection.analysis.forecast"],
    "selection.goals": ["selection.searches.goals"],
    "selection.gramian": ["selection.analysis.gramian"],
    "selection.insight": ["selection.plans.insight"],
    "selection.least_squares": ["selection.plans.least_squares"],
    "selection.limit_search": ["selection.searches.limit_search"],
    "selection.limits": ["selection.constraints.limits"],
    "selection.min_error": ["selection.methods.min_error"],
    "selection.notebook": ["selection.plans.notebook"],
    "selection.objective": ["selection.constraints.objective"],
    "selection.pictures": ["selection.plans.pictures"],
    "selection.plan": ["selection.plans.plan"],
    "selection.plan_file": ["selection.plans.plan_format", "retired"],
    "selection.plan_format": ["selection.plans.plan_format"],
    "selection.positions": ["selection.constraints.positions"],
    "selection.riccati": ["estimators.riccati"],
    "selection.rotation": ["selection.searches.rotation"],
    "selection.rule_table": ["selection.constraints.rule_table"],
    "selection.rules": ["selection.constraints.rules"],
    "selection.sampling": ["selection.methods.sampling"],
    "selection.search": ["selection.searches.search"],
    "selection.shares": ["selection.analysis.shares"],
    "selection.site_facts": ["selection.constraints.site_facts"],
    "selection.sorted_baseline": ["selection.methods.sorted_baseline"],
    "selection.table_numbers": ["selection.constraints.table_numbers"],
    "selection.task": ["selection.searches.task"],
    "selection.units": ["selection.constraints.units"],
}
_ROOT = "fewsense."


class _OldPaths:
    """A finder and loader, as `sys.meta_path` wants them."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        old = name.removeprefix(_ROOT)
        if not name.startswith(_ROOT) or old not in MODULES:
            return None
        is_package = any(other.startswith(f"{old}.") for other in MODULES)
        return ModuleSpec(name, self, is_package=is_package)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _Forwarder(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        """There is nothing to run."""


class _Forwarder(ModuleType):
    """Reads and writes go to the module that holds the name now."""

    def _homes(self) -> list[ModuleType]:
        return [import_module(_ROOT + new) for new in MODULES[self.__name__.removeprefix(_ROOT)]]

    def __getattr__(self, name: str) -> Any:
        if name == "__all__":
            return [known for known in dir(self) if not known.startswith("_")]
        if not name.startswith("__"):
            if f"{self.__name__.removeprefix(_ROOT)}.{name}" in MODULES:
                return import_module(f"{self.__name__}.{name}")
            for home in self._homes():
                if hasattr(home, name):
                    return getattr(home, name)
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        if name.startswith("__") or isinstance(value, _Forwarder):
            super().__setattr__(name, value)
        else:
            homes = self._homes()
            setattr(next((home for home in homes if hasattr(home, name)), homes[0]), name, value)

    def __dir__(self) -> list[str]:
        return sorted({name for home in self._homes() for name in dir(home)})


def keep_old_paths() -> None:
    # First, since a folder left behind by an older install would pass for a namespace package.
    sys.meta_path.insert(0, _OldPaths())
