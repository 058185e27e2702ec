"""A read-only table of plain text, which is as high as its rows."""

from collections.abc import Mapping, Sequence
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtWidgets import (
    QAbstractItemView,
    QHeaderView,
    QSizePolicy,
    QTableWidget,
    QTableWidgetItem,
)

from napari_colorvtv.widgets.kit.controls import Column, tooltip

_Mode = QHeaderView.ResizeMode


class TextTable(Column):
    """Names are elided to fit. They stand in the first column, or on top if it has no heading."""

    def __init__(self) -> None:
        super().__init__()
        view: Any = QTableWidget()
        self.view = view
        view.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        view.setSelectionMode(QAbstractItemView.SelectionMode.NoSelection)
        view.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        view.setVerticalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        view.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        view.setWordWrap(False)
        view.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
        view.horizontalHeader().setTextElideMode(Qt.TextElideMode.ElideMiddle)
        view.verticalHeader().hide()
        view.verticalHeader().setMinimumSectionSize(1)
        self.native.layout().addWidget(view)
        self.hide()

    @property
    def rows(self) -> list[list[str]]:
        columns = range(self.view.columnCount())
        return [[self.view.item(r, c).text() for c in columns] for r in range(self.view.rowCount())]

    def fill(
        self,
        rows: Sequence[Sequence[str]],
        header: Sequence[str] = (),
        help: Mapping[str, str] | None = None,
    ) -> None:
        """`help` has tooltips for names and headings. Others get their whole text as a tooltip."""

        def named(text: str) -> QTableWidgetItem:
            item = QTableWidgetItem(text)
            item.setToolTip(tooltip((help or {}).get(text, text)))
            return item

        view, top, self.visible = self.view, self.view.horizontalHeader(), bool(rows)
        view.setRowCount(len(rows))
        view.setColumnCount(len(rows[0]) if rows else 0)
        for index, (name, *cells) in enumerate(rows):
            view.setItem(index, 0, named(name))
            for column, text in enumerate(cells, start=1):
                view.setItem(index, column, item := QTableWidgetItem(text))
                item.setTextAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
        names_on_top = bool(header) and not header[0]
        for column in range(view.columnCount()):
            heading = header[column] if header else ""
            view.setHorizontalHeaderItem(column, named(heading))
            elided = (column > 0) == names_on_top
            top.setSectionResizeMode(column, _Mode.Stretch if elided else _Mode.ResizeToContents)
        top.setVisible(bool(header))
        line = view.fontMetrics().height() + 6
        view.verticalHeader().setDefaultSectionSize(line)
        height = top.sizeHint().height() * bool(header) + line * len(rows) + 2 * view.frameWidth()
        for widget in (view, self.native):
            widget.setFixedHeight(height)
