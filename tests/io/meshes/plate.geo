// A 2 by 1 plate in two parts, with a hole of radius 0.2 and a rib of length 0.6. Its groups overlap.
// `gmsh plate.geo -` writes the files beside this one; they come from Gmsh 4.15.
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {2, 0, 0};
Point(4) = {2, 1, 0}; Point(5) = {1, 1, 0}; Point(6) = {0, 1, 0};
Point(7) = {0.5, 0.5, 0}; Point(8) = {0.7, 0.5, 0}; Point(9) = {0.5, 0.7, 0};
Point(10) = {0.3, 0.5, 0}; Point(11) = {0.5, 0.3, 0};
Point(12) = {1.5, 0.2, 0}; Point(13) = {1.5, 0.8, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5}; Line(5) = {5, 6}; Line(6) = {6, 1};
Line(7) = {2, 5}; Line(12) = {12, 13};
Circle(8) = {8, 7, 9}; Circle(9) = {9, 7, 10}; Circle(10) = {10, 7, 11}; Circle(11) = {11, 7, 8};
Transfinite Curve{1:7, 12} = 3;
Transfinite Curve{8:11} = 2;
Curve Loop(1) = {1, 7, 5, 6}; Curve Loop(2) = {8:11}; Plane Surface(1) = {1, 2};
Curve Loop(3) = {7, -4, -3, -2}; Plane Surface(2) = {3};  // clockwise, unlike the first
Curve{12} In Surface{2};

Physical Point("corner", 1) = {3};
Physical Point("centre", 2) = {7};  // not a node of any cell
Physical Curve("outside", 1) = {1:6};
Physical Curve("left side", 2) = {-6};
Physical Curve("hole", 3) = {8:11};
Physical Curve("rib", 4) = {12};
Physical Surface("plate", 1) = {1, 2};
Physical Surface("stål", 2) = {2};

Mesh.Algorithm = 1;
Mesh.MeshSizeMin = 0.5;
Mesh 2;
Mesh.MshFileVersion = 2.2; Save "linear_2.2.msh";
Mesh.MshFileVersion = 4.1; Save "linear_4.1.msh";
Mesh.Binary = 1;
Mesh.SaveAll = 1; Mesh.SaveParametric = 1; Save "all_parametric_4.1_binary.msh";
Mesh.SaveAll = 0; Mesh.SaveParametric = 0;
SetOrder 2; Mesh.MshFileVersion = 2.2; Save "quadratic_2.2_binary.msh";
SetOrder 3; Mesh.MshFileVersion = 4.1; Save "cubic_4.1_binary.msh";

Delete Meshes;
Mesh.SubdivisionAlgorithm = 1;
Mesh 2;
Mesh.MshFileVersion = 2.2; Mesh.Binary = 0; Save "quadrilaterals_2.2.msh";
Mesh.MshFileVersion = 4.1; Mesh.Binary = 1;
SetOrder 2; Save "quadrilaterals_9_4.1_binary.msh";
Delete Meshes; Mesh.SecondOrderIncomplete = 1; Mesh.ElementOrder = 2; Mesh 2;
Save "quadrilaterals_8_4.1_binary.msh";

Delete Meshes;
Mesh.SubdivisionAlgorithm = 0; Mesh.ElementOrder = 1; Mesh.SecondOrderIncomplete = 0;
Mesh 2;
PartitionMesh 2; Save "partitioned_4.1_binary.msh";
