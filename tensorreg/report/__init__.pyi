from tensorreg.report.methods import methods_paragraph as methods_paragraph
from tensorreg.report.page import Page as Page
from tensorreg.report.reading import Reading as Reading
from tensorreg.report.subjects.page import within_page as within_page
from tensorreg.report.supervised import supervised_page as supervised_page
