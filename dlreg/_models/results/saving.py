"""Members of the results class. Saving and copying."""

from __future__ import annotations

from typing import Any

from dlreg._models.storage import states


class StorageMembers:
    """Saving and copying."""

    model: Any

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Store the results, so that every later release of dlreg can load them.

        Read the file with ``load`` or ``statsmodels.api.load``. Your own family, link or formula
        function is stored by its import path, and must be found there again.

        Parameters
        ----------
        fname : str, path or binary file
            Where to write. A file at that path is replaced in one step, so a full disk or an
            interruption leaves it as it was.
        remove_data : bool, default False
            Leave the rows out of the file, as `remove_data` describes. These results keep theirs.
            Otherwise the file holds the fitted rows of the data, unused columns included.

        Raises
        ------
        ValueError
            If a class or function has no import path. No file is written then.
        """
        states.save(states.without_data(self) if remove_data else self, fname)

    def remove_data(self) -> None:
        """Drop every array that grows with the rows.

        The summaries, `llnull`, `natural_params`, Wald tests and predictions for new rows still
        work. A member that needs the rows raises an error that says so. The model, and any other
        results of it, keep their data.
        """
        self.__dict__ = vars(states.without_data(self))

    def __reduce__(self) -> tuple:
        return states.reduced(self.model, self)

    def __copy__(self) -> Any:
        return states.shallow_copy(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return states.deep_copy_of_results(self, memo)
