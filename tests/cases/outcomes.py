"""Decorators that list cases by what they must give."""


class Outcomes:
    def __init__(self):
        self.right_answer, self.refusals = [], []

    def right(self, case):
        self.right_answer.append(case)
        return case

    def refused(self, words):
        def mark(case):
            self.refusals.append((case, words))
            return case
        return mark
