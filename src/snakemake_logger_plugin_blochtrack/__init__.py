"""Snakemake's `--logger blochtrack`. Snakemake imports every plugin, so this one starts light."""

from logging import LogRecord

from snakemake_interface_logger_plugins.base import LogHandlerBase


class LogHandler(LogHandlerBase):
    writes_to_file = has_filter = has_formatter = needs_rulegraph = False

    def __post_init__(self) -> None:
        from blochtrack.workflow.bar import Bar

        self.bar = Bar(self.format) if self.writes_to_stream else None

    @property
    def writes_to_stream(self) -> bool:
        """Whoever asks Snakemake for more or for less gets its own output."""
        asked = self.common_settings
        is_verbose = asked.printshellcmds or asked.verbose or asked.debug_dag
        return not (is_verbose or asked.dryrun or asked.quiet)

    def emit(self, record: LogRecord) -> None:
        if self.bar:
            self.bar.emit(record)

    def close(self) -> None:
        if self.bar:
            self.bar.close()
        super().close()
