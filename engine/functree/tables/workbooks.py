"""Reading a sheet of an Excel workbook."""

from pathlib import Path
from xml.parsers.expat import ExpatError

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from functree.core.archives import ARCHIVE_ERRORS
from functree.core.errors import InputError
from functree.core.names import format_list, match_name, quote_text
from functree.tables.raw_table import ParseContext, RawTable, make_unreadable_error
from functree.tables.values import build_text_sheet
from functree.tables.workbook_size import check_workbook_size


def read_workbook(path: Path, format: str, scratch_directory: Path, context: ParseContext) -> RawTable:
    """Read one sheet of the xls or xlsx file ``path`` into a raw table."""
    link_path = scratch_directory / f"workbook.{format}"  # Calamine detects the format by extension.
    link_path.symlink_to(path.resolve())
    try:
        if format == "xlsx":
            check_workbook_size(path, context.limits)
        with CalamineWorkbook.from_path(link_path) as workbook:
            sheet = workbook.get_sheet_by_name(_choose_sheet(workbook, context), load_merged_cells=False)
            if sheet.start is None:
                raise make_unreadable_error(f"The sheet {quote_text(sheet.name)} is empty.")
            context.limits.check_sheet_shape(sheet.height, sheet.width)
            raw_table = build_text_sheet(sheet.iter_rows())
    except InputError:
        raise
    except (CalamineError, ExpatError, ValueError, LookupError, *ARCHIVE_ERRORS) as error:
        raise make_unreadable_error(f"The workbook is corrupt or password-protected ({error}).") from error
    except BaseException as error:
        # Raised for a panic in calamine's Rust code.
        if type(error).__name__ != "PanicException":
            raise
        raise make_unreadable_error("The workbook is corrupt.") from error
    return raw_table.select_rows(slice(context.options.skip_rows, None))


def _choose_sheet(workbook: CalamineWorkbook, context: ParseContext) -> str:
    """Return the name of the requested sheet, or else of the visible sheet with the most cells."""
    sheets = [sheet for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if context.options.sheet is not None:
        return match_name(context.options.sheet, [sheet.name for sheet in sheets], "sheet")
    names = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    if len(names) == 1:
        return names[0]
    cell_counts = {name: cell_count for name in names if (cell_count := _count_sheet_cells(workbook, name))}
    if not cell_counts:
        raise make_unreadable_error("The workbook has no visible sheet with cells in it.")
    largest_name = max(cell_counts, key=cell_counts.__getitem__)
    if len(cell_counts) > 1:
        context.add_warning(
            "sheet_guessed",
            f"The workbook has the sheets {format_list(cell_counts)}. The largest, "
            f"{quote_text(largest_name)}, was read. To read another, set the read option "
            "`sheet`.",
        )
    return largest_name


def _count_sheet_cells(workbook: CalamineWorkbook, name: str) -> int:
    sheet = workbook.get_sheet_by_name(name, load_merged_cells=False)
    return sheet.height * sheet.width
