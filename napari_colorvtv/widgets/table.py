"""A read-only table of plain text, which is as high as its rows."""

from collections.abc import Sequence

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QTableWidget, QTableWidgetItem

from napari_colorvtv.widgets.controls import Column, tooltip


class TextTable(Column):
    """The first column holds names and takes the spare width. The others are right-aligned."""

    def __init__(self) -> None:
        super().__init__()
        self.view = view = QTableWidget()
        view.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        view.setSelectionMode(QAbstractItemView.SelectionMode.NoSelection)
        view.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        view.setVerticalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        view.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        view.setWordWrap(False)
        view.verticalHeader().hide()
        view.verticalHeader().setMinimumSectionSize(1)
        self.native.layout().addWidget(view)
        self.hide()

    @property
    def rows(self) -> list[list[str]]:
        columns = range(self.view.columnCount())
        return [[self.view.item(r, c).text() for c in columns] for r in range(self.view.rowCount())]

    def fill(
        self, rows: Sequence[Sequence[str]], header: Sequence[str] = (), help: Sequence[str] = ()
    ) -> None:
        """`help` explains the first cell of each row, which otherwise shows its whole text."""
        view, self.visible = self.view, bool(rows)
        view.setRowCount(len(rows))
        view.setColumnCount(len(rows[0]) if rows else 0)
        view.setHorizontalHeaderLabels(list(header))
        view.horizontalHeader().setVisible(bool(header))
        for index, row in enumerate(rows):
            for column, text in enumerate(row):
                item = QTableWidgetItem(text)
                if column:
                    item.setTextAlignment(
                        Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter
                    )
                else:
                    item.setToolTip(tooltip(help[index] if help else text))
                view.setItem(index, column, item)
        view.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        if rows:
            view.horizontalHeader().setSectionResizeMode(0, QHeaderView.ResizeMode.Stretch)
        line = view.fontMetrics().height() + 6
        view.verticalHeader().setDefaultSectionSize(line)
        top = view.horizontalHeader().sizeHint().height() if header else 0
        self.native.setFixedHeight(top + line * len(rows) + 2 * view.frameWidth())
